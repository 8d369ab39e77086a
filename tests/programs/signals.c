/* Raises the signals whose numbers are its arguments, and reports those that it catches. */
#include "test.h"

static void caught(int number)
{
    say("caught %d", number);
}

int main(int argc, char **argv)
{
    if (mode("crash"))
        *(volatile int *)0x1230 = 1;
    int handled[] = {SIGUSR1, SIGUSR2, SIGALRM, SIGTRAP, SIGBUS, 40};
    for (size_t i = 0; i < sizeof handled / sizeof *handled; i++)
        signal(handled[i], caught);
    for (int i = 1; i < argc; i++) /* handlers set */
        raise(atoi(argv[i]));
    say("finished");
}
