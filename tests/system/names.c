/* Preloaded into a process, this stands in for the name server. The address of NAME is in the file `hosts-ID/NAME`, where
 * ID is the variable MACHINE. While the file `slow` exists, a look-up does not return. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints, struct addrinfo **found) {
    int (*real)(const char *, const char *, const struct addrinfo *, struct addrinfo **) = dlsym(RTLD_NEXT, "getaddrinfo");
    char path[512], address[64];
    while (access("slow", F_OK) == 0) {
        usleep(10000);
    }
    snprintf(path, sizeof path, "hosts-%s/%s", getenv("MACHINE"), name);
    FILE *file = fopen(path, "re");
    if (file == NULL) {
        return EAI_NONAME;
    }
    int fields = fscanf(file, "%63s", address);
    fclose(file);
    return fields == 1 ? real(address, service, hints, found) : EAI_NONAME;
}
