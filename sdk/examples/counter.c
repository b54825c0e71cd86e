/* A task that adds up the numbers that it is sent, and answers each with the total so far. The total is in a stable
 * memory, so it survives the task and its node. It needs an applet with:
 *
 *     STABLE MEMORY 1 CONFIRMATIONS 2 END
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "rcode.h"

enum { MEMORY = 1, NOT_A_NUMBER = 22, COUNTING = 1 };

static int checked(int outcome) {
    if (outcome < 0) {
        fprintf(stderr, "counter: %s\n", rcode_last_error());
        exit(1);
    }
    return outcome;
}

static long long stored_total(void) {
    rcode_buffer value;
    long long total = checked(rcode_read(MEMORY, "total", &value)) == RCODE_NOTHING ? 0 : atoll(value.data);
    rcode_free(&value);
    return total;
}

static void add(const rcode_buffer *message) {
    char *end, total[32];
    long long sum, number = strtoll(message->data, &end, 10);
    if (message->len == 0 || end != message->data + message->len || __builtin_add_overflow(stored_total(), number, &sum)) {
        checked(rcode_error(NOT_A_NUMBER));
        return;
    }
    /* It is worked out anew for each confirmation, so a sum that went wrong once is never committed. */
    do {
        snprintf(total, sizeof total, "%lld", stored_total() + number);
    } while (checked(rcode_write(MEMORY, "total", total, strlen(total))) > 0);
    if (rcode_send((uint32_t)message->from, total, strlen(total)) < 0) {
        fprintf(stderr, "counter: %s\n", rcode_last_error());
    }
}

int main(void) {
    checked(rcode_phase(COUNTING));
    for (;;) {
        rcode_buffer message;
        checked(rcode_heartbeat());
        if (checked(rcode_receive(RCODE_ANYONE, 50, &message)) != RCODE_NOTHING && message.kind == RCODE_DATA) {
            add(&message);
        }
        rcode_free(&message);
    }
}
