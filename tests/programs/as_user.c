/* as_user ID PROGRAM [ARGUMENT]...: runs a program as another user. */
#include "test.h"
#include <grp.h>

int main(int argc, char **argv)
{
    int id = atoi(argv[1]);
    check(setgroups(0, NULL) == 0 && setgid(id) == 0 && setuid(id) == 0);
    execvp(argv[2], argv + 2);
    check(!"exec");
}
