/* Prints how it was started. */
#include "test.h"
#include <fcntl.h>
#include <sys/personality.h>

int main(int argc, char **argv)
{
    for (int i = 1; i < argc; i++)
        say("argument <%s>", argv[i]);
    for (char **entry = environ; *entry; entry++)
        if (strncmp(*entry, "TEST_", 5) == 0)
            say("environment <%s>", *entry);
    say("directory <%s>", getcwd(NULL, 0));
    say("parent <%d>", getppid());
    say("randomized <%d>", !(personality(0xffffffff) & ADDR_NO_RANDOMIZE));
    for (int fd = 3; fd < 1024; fd++)
        if (fcntl(fd, F_GETFD) >= 0)
            say("descriptor <%d>", fd);

    sigset_t blocked;
    sigprocmask(SIG_SETMASK, NULL, &blocked);
    for (int number = 1; number < 32; number++) {
        struct sigaction action;
        sigaction(number, NULL, &action);
        if (sigismember(&blocked, number) || action.sa_handler == SIG_IGN)
            say("deaf <%d>", number);
    }
    say("end of report");
}
