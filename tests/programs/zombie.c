/* Leaves a child unreaped, and prints its id. */
#include "test.h"

int main(void)
{
    siginfo_t info;
    pid_t child = fork();
    if (child == 0)
        _exit(0);
    waitid(P_PID, child, &info, WEXITED | WNOWAIT);
    say("zombie %d", child);
    pause();
}
