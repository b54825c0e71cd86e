/* The soak's tasks that link the SDK. The argument says which. */
#include <rcode.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* Feeds its watchdog, and has a child that must end with it. */
static void worker(void) {
    if (fork() == 0) {
        pause();
    }
    while (rcode_heartbeat() == 0) {
        usleep(200 * 1000);
    }
}

/* Doubles numbers. */
static void version(void) {
    rcode_buffer request;
    while (rcode_request(&request) == 0) {
        char answer[32];
        int length = snprintf(answer, sizeof answer, "%lld", 2 * atoll(request.data));
        rcode_answer(&request, answer, (size_t)length);
        rcode_free(&request);
    }
}

/* While the file `filling` exists, makes up to 500 incidents a second: it reports an error, and the script answers. */
static void filler(void) {
    for (;;) {
        rcode_buffer answer;
        if (access("filling", F_OK) != 0) {
            usleep(200 * 1000);
        } else if (rcode_error(5) == 0 && rcode_receive(RCODE_ANYONE, 1000, &answer) == 0) {
            rcode_free(&answer);
        }
        usleep(2000);
    }
}

int main(int argc, char **argv) {
    const char *part = argc > 1 ? argv[1] : "";
    if (strcmp(part, "worker") == 0) {
        worker();
    } else if (strcmp(part, "version") == 0) {
        version();
    } else if (strcmp(part, "filler") == 0) {
        filler();
    }
    fprintf(stderr, "%s\n", rcode_last_error());
    return 1;
}
