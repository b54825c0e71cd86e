/* Preloaded into a process, this adds the milliseconds in the file `wall` to its wall clock, and those in `monotonic`
 * to the clock that stands still in a suspend. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = (int)syscall(SYS_clock_gettime, clock, time);
    const char *path = clock == CLOCK_REALTIME ? "wall" : clock == CLOCK_MONOTONIC ? "monotonic" : NULL;
    int file = path != NULL ? open(path, O_RDONLY | O_CLOEXEC) : -1;
    if (file >= 0) {
        char text[32] = {0};
        if (read(file, text, sizeof text - 1) > 0) {
            long long nanos = time->tv_sec * 1000000000LL + time->tv_nsec + strtoll(text, NULL, 10) * 1000000;
            time->tv_sec = nanos / 1000000000;
            time->tv_nsec = nanos % 1000000000;
        }
        close(file);
    }
    return result;
}
