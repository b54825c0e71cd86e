/* Preloaded into a node, this makes the start of a program called `stalled` wait for ever, as on a hung mount. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

int execvp(const char *path, char *const arguments[]) {
    if (strstr(path, "/stalled") != NULL) {
        char line[16];
        int length = snprintf(line, sizeof line, "%d\n", (int)getpid());
        if (write(open("stalls", O_WRONLY | O_CREAT | O_APPEND, 0600), line, (size_t)length) > 0) {
            for (;;) {
                pause();
            }
        }
    }
    return execvpe(path, arguments, environ);
}
