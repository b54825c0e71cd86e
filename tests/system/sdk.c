/* Uses every function of rcode.h. `serve` reverses requests; `check` exits with 0 if all is as the header says. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "rcode.h"

#define CHECK(condition) \
    ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, rcode_last_error()), exit(1)))

static int serve(void) {
    for (;;) {
        rcode_buffer request;
        CHECK(rcode_request(&request) == 0);
        char *answer = malloc(request.len + 1);
        CHECK(answer != NULL);
        for (size_t at = 0; at < request.len; at++) {
            answer[at] = request.data[request.len - 1 - at];
        }
        puts("this is no answer");
        fflush(stdout);
        CHECK(rcode_answer(&request, answer, request.len) == 0);
        free(answer);
        rcode_free(&request);
    }
}

int main(int count, char **arguments) {
    rcode_buffer got;
    int sent = 0, status;
    if (count > 1 && strcmp(arguments[1], "serve") == 0) {
        return serve();
    }
    CHECK(rcode_heartbeat() == 0 && rcode_heartbeat_to(11) == 0 && rcode_heartbeat_group(6) == 0);
    CHECK(rcode_heartbeat_to(12) == RCODE_E_INVALID && strstr(rcode_last_error(), "12") != NULL);

    CHECK(rcode_call(20, "a\n\0\xff", 4, &got) == 0 && got.len == 4 && memcmp(got.data, "\xff\0\na", 5) == 0);
    rcode_free(&got);
    rcode_free(&got);
    CHECK(rcode_call(20, NULL, 0, &got) == 0 && got.len == 0);
    rcode_free(&got);
    CHECK(rcode_call(20, NULL, 1, &got) == RCODE_E_INVALID && got.data == NULL);
    CHECK(rcode_call(20, "", 0, NULL) == RCODE_E_INVALID && rcode_read(1, NULL, &got) == RCODE_E_INVALID);

    CHECK(rcode_receive(RCODE_ANYONE, 0, &got) == RCODE_NOTHING);
    if (fork() == 0) {
        _exit(rcode_multicast(5, "hi", 2) != 0);
    }
    CHECK(rcode_receive(9, RCODE_FOREVER, &got) == 0 && got.from == 9 && got.kind == RCODE_DATA && strcmp(got.data, "hi") == 0);
    CHECK(wait(&status) > 0 && status == 0);
    rcode_free(&got);
    while ((status = rcode_send(1, "x", 1)) == 0) {
        sent++;
    }
    CHECK(status == RCODE_E_FULL && sent == 1023);

    for (int error = 1; error <= 1000; error++) {
        CHECK(rcode_error(error % 3 + 1) == 0);
    }
    CHECK(rcode_phase(4) == 0);
    CHECK(rcode_receive(RCODE_ANYONE, RCODE_FOREVER, &got) == 0 && got.from == -1 && got.kind == RCODE_SIGNAL);
    CHECK(strcmp(got.data, "1000") == 0);
    rcode_free(&got);

    CHECK(rcode_read(1, "k", &got) == RCODE_NOTHING && rcode_write(1, "k", "v", 1) == 1 && rcode_write(1, "k", "v", 1) == 0);
    CHECK(rcode_read(1, "k", &got) == 0 && strcmp(got.data, "v") == 0);
    rcode_free(&got);
    CHECK(rcode_barrier(1) == RCODE_E_MISSING && rcode_missing(0) == 1 && rcode_missing(1) == -1);
    return 0;
}
