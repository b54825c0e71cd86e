/* Runs its arguments as a careless launcher would: with signals ignored and blocked, an alarm set, and a
 * descriptor left open. */
#include <signal.h>
#include <unistd.h>

int main(int count, char **words) {
    sigset_t all;
    sigfillset(&all);
    sigprocmask(SIG_BLOCK, &all, NULL);
    for (int number = 1; number <= SIGRTMAX; number++) {
        signal(number, SIG_IGN);
    }
    signal(SIGALRM, SIG_DFL);
    ualarm(1000, 0);
    if (count > 1 && dup2(STDERR_FILENO, 47) >= 0) {
        execv(words[1], words + 1);
    }
    return 1;
}
