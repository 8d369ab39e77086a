/* Two vfork children at once. The first ends when the second starts, which waits for the debugger. */
#include "test.h"

static volatile int started;
volatile char go;

__attribute__((noinline)) int in_child(void)
{
    return 21;
}

static void *spawn_first(void *unused)
{
    if (vfork() == 0) {
        for (started = 1; started < 2;)
            usleep(1000);
        _exit(0);
    }
    return NULL;
}

int main(void)
{
    pthread_t thread;
    int status;
    say("in_child %p go %p", in_child, &go);
    pthread_create(&thread, NULL, spawn_first, NULL);
    while (started < 1)
        usleep(1000);
    pid_t child = vfork();
    if (child == 0) {
        for (started = 2; !go;)
            usleep(1000);
        _exit(in_child());
    }
    check(waitpid(child, &status, 0) == child && status == 21 << 8);
    return 0;
}
