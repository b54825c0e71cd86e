/* The task that is killed. It tells the benchmark its pid and when it entered main, and sleeps. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

int main(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    uint64_t news[2] = {(uint64_t)getpid(), (uint64_t)now.tv_sec * 1000000 + (uint64_t)now.tv_nsec / 1000};
    const char *path = getenv("BENCH_SOCKET");
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (!path) return 1;
    strncpy(address.sun_path, path, sizeof address.sun_path - 1);
    int descriptor = socket(AF_UNIX, SOCK_DGRAM, 0);
    if (sendto(descriptor, news, sizeof news, 0, (struct sockaddr *)&address, sizeof address) < 0) return 1;
    close(descriptor);
    for (;;) pause();
}
