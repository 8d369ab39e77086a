/* deafen PROGRAM [ARGUMENT]...: runs a program with two signals ignored and one blocked. */
#include "test.h"

int main(int argc, char **argv)
{
    sigset_t blocked;
    sigemptyset(&blocked);
    sigaddset(&blocked, SIGUSR1);
    sigprocmask(SIG_BLOCK, &blocked, NULL);
    signal(SIGPIPE, SIG_IGN);
    signal(SIGCHLD, SIG_IGN);
    execv(argv[1], argv + 1);
    check(!"exec");
}
