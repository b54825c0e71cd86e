/* Speaks systemd's notify protocol as daemons do, and prints its period at each ping. */
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

static void notify(const char *name, const char *text) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    int out = socket(AF_UNIX, SOCK_DGRAM, 0);
    strncpy(address.sun_path + 1, name + 1, sizeof address.sun_path - 2);
    sendto(out, text, strlen(text), 0, (struct sockaddr *)&address, offsetof(struct sockaddr_un, sun_path) + strlen(name));
    close(out);
}

int main(void) {
    const char *name = getenv("NOTIFY_SOCKET"), *period = getenv("WATCHDOG_USEC");
    if (name == NULL || period == NULL) {
        return 1;
    }
    notify(name, "STATUS=starting\nREADY=1\n");
    for (;;) {
        notify(name, "WATCHDOG=1");
        printf("%s\n", period);
        fflush(stdout);
        usleep((useconds_t)(atol(period) / 2));
    }
}
