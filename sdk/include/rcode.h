/* What a task may link to speak to its rcode node. Link librcode_c.a, or librcode_c.so with -lrcode_c.
 *
 * Every call blocks, and any thread may make one. The first finds the node. A call returns 0 when it is done, and on a
 * failure one of the negative numbers below; later releases may add more. `data` must point at `len` bytes.
 */
#ifndef RCODE_H
#define RCODE_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

enum {
    RCODE_NOTHING = 1,         /* No failure: no message came in time, or the cell is empty. */
    RCODE_E_OTHER = -1,
    RCODE_E_NO_NODE = -2,      /* The process is no part of a task, or its node is gone. */
    RCODE_E_INVALID = -3,      /* An argument is too large, or names what is not there. */
    RCODE_E_FULL = -4,         /* A mailbox, a queue or a memory is full. */
    RCODE_E_ISOLATED = -5,     /* The sender or the receiver is isolated. */
    RCODE_E_UNREACHABLE = -6,  /* The receiver is stopped, or its node is out of reach. */
    RCODE_E_NO_AGREEMENT = -7, /* The answers did not agree, were too few, or failed their tests. */
    RCODE_E_MISSING = -8,      /* A barrier's time ran out; see rcode_missing. */
    RCODE_E_STORAGE = -9,      /* A cell cannot be stored, or is damaged. */
    RCODE_E_NOT_READY = -10    /* The node has had no applet, or no manager, for five seconds. */
};

/* The kinds of message. */
enum { RCODE_DATA = 1, RCODE_SIGNAL = 2, RCODE_WARNING = 3, RCODE_ANSWER = 4, RCODE_FAILURE = 5 };

#define RCODE_ANYONE (-1)
#define RCODE_FOREVER (-1)

/* Bytes from the library. A call that takes one always fills it, if only with nothing. Pass it to rcode_free unchanged. */
typedef struct rcode_buffer {
    char *data; /* `len` bytes, and a NUL after them. */
    size_t len;
    int64_t from;    /* Of a message: its sender, or -1 if the script sent it. */
    int kind;        /* Of a message. */
    uint64_t number; /* Of a request; for the library. */
} rcode_buffer;

/* Feeds every watchdog that WATCHES this task; one watchdog; each watchdog of a group. */
int rcode_heartbeat(void);
int rcode_heartbeat_to(uint32_t watchdog);
int rcode_heartbeat_group(uint32_t group);

/* Sets what PHASE gives; reports an error with a code other than 0. Both wake the script. */
int rcode_phase(int64_t phase);
int rcode_error(int64_t code);

/* Return once the message is in the mailbox of the task, or of each member of the group. */
int rcode_send(uint32_t to, const void *data, size_t len);
int rcode_multicast(uint32_t group, const void *data, size_t len);

/* Takes the oldest message from that task, or from RCODE_ANYONE. Waits that long, or RCODE_FOREVER. */
int rcode_receive(int64_t from, int64_t timeout_ms, rcode_buffer *message);

/* Asks a redundant task, and gives the answer on which its members agree. */
int rcode_call(uint32_t to, const void *data, size_t len, rcode_buffer *answer);

/* As a member of a redundant task: waits for the next request; answers it, which comes before rcode_free.
 * An answer that is late, or the second, is dropped without a failure. */
int rcode_request(rcode_buffer *request);
int rcode_answer(const rcode_buffer *request, const void *data, size_t len);

/* A cell of a stable or a distributed memory, under a key in UTF-8. rcode_write returns how many more times in a row
 * this value must be written before it is committed. */
int rcode_write(uint32_t memory, const char *key, const void *data, size_t len);
int rcode_read(uint32_t memory, const char *key, rcode_buffer *value);

/* Waits for the other members of a barrier. */
int rcode_barrier(uint32_t barrier);

void rcode_free(rcode_buffer *buffer);

/* Of this thread's last failure, until its next: a sentence for people; and, from index 0 until it gives -1, the tasks
 * that had not come to the barrier, or that the multicast did not reach. */
const char *rcode_last_error(void);
int64_t rcode_missing(size_t index);

#ifdef __cplusplus
}
#endif

#endif
