/* Runs two workers until `keep_going` is cleared or SIGUSR1 comes, like a small daemon. */
#include "test.h"

volatile int keep_going = 1;
volatile long ticks[2];

int twice(int number)
{
    return 2 * number;
}

void tick(long worker)
{
    ticks[worker]++;
}

static void *work(void *worker)
{
    while (keep_going) {
        tick((long)worker);
        usleep(1000);
    }
    return NULL;
}

static void stop(int number)
{
    keep_going = 0;
}

int main(int argc, char **argv)
{
    sigset_t all;
    sigfillset(&all);
    signal(SIGUSR1, stop);
    if (mode("sigwait"))
        sigprocmask(SIG_BLOCK, &all, NULL);
    if (mode("session") && setsid() < 0) {
        /* A group's leader cannot start a session, so join the parent's group first. */
        check(setpgid(0, getpgid(getppid())) == 0);
        check(setsid() > 0);
    }
    if (mode("undumpable"))
        prctl(PR_SET_DUMPABLE, 0);

    pthread_t workers[2];
    for (long i = 0; i < 2; i++)
        pthread_create(&workers[i], NULL, work, (void *)i);
    ready();
    if (mode("sigwait")) {
        int number;
        sigwait(&all, &number);
        say("sigwait gave %d", number);
        keep_going = 0;
    }
    for (int i = 0; i < 2; i++)
        pthread_join(workers[i], NULL);
    say("finished");
}
