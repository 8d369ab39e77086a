/* Does what its first argument says once it is sent SIGUSR1, which it handles. */
#include "test.h"
#include <sys/resource.h>

static volatile sig_atomic_t asked, is_started;
int *volatile nowhere;

static void note(int signal) { asked = signal; }
static void leave(int signal) { _exit(7); }

static void again(int number)
{
    signal(number, SIG_DFL);
    raise(number);
}

__attribute__((noipa)) void *fault(void *unused)
{
    while (!is_started)
        sched_yield();
    *nowhere = 1; /* the fault */
    return unused;
}

int main(int argc, char **argv)
{
    pthread_t thread;
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    signal(SIGUSR1, note);
    signal(SIGPIPE, SIG_IGN);
    if (mode("graceful"))
        signal(SIGTERM, leave);
    if (mode("reraise"))
        signal(SIGSEGV, again);
    ready();
    while (!asked)
        usleep(1000);
    raise(SIGPIPE), raise(SIGWINCH);
    if (mode("abort"))
        abort();
    if (mode("trap"))
#if defined __x86_64__ || defined __i386__
        __asm__("int3");
#elif defined __arm__
        __asm__("bkpt 0");
#else
        __builtin_trap();
#endif
    if (mode("fault") || mode("reraise")) {
        pthread_create(&thread, NULL, fault, NULL);
        is_started = 1;
        pthread_join(thread, NULL);
    }
    return 42;
}
