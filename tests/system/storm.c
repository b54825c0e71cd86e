/* Reports as many errors as its argument says, each once the script has answered the last; and prints how many are
 * left at each thousand. */
#include <rcode.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

int main(int argc, char **argv) {
    for (long left = argc > 1 ? atol(argv[1]) : 0; left > 0; left--) {
        rcode_buffer answer;
        if (rcode_error(5) != 0 || rcode_receive(RCODE_ANYONE, RCODE_FOREVER, &answer) != 0) {
            fprintf(stderr, "%s\n", rcode_last_error());
            return 1;
        }
        rcode_free(&answer);
        if (left % 1000 == 1) {
            fprintf(stderr, "%ld errors to go\n", left - 1);
        }
    }
    return pause();
}
