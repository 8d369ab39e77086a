/* Prints as many numbered lines as its argument says, or with none, prints for ever. */
#include "test.h"

int main(int argc, char **argv)
{
    say("terminal %d", isatty(1));
    for (int i = 0; argc < 2 || i < atoi(argv[1]); i++)
        printf("line %d $#}*\n", i);
    fflush(stdout);
    fputs("last words\n", stderr);
}
