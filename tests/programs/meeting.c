/* Four threads call `meet` at the same moment, a number of times. With "signals", each also sends
   itself SIGUSR1 in every round. */
#include "test.h"

enum { THREADS = 4, ROUNDS = 10 };

static pthread_barrier_t barrier;
static int with_signals;
static _Atomic int caught;

void meet(void) {}

static void count(int number)
{
    caught++;
}

static void *work(void *unused)
{
    for (int round = 0; round < ROUNDS; round++) {
        pthread_barrier_wait(&barrier);
        meet();
        if (with_signals)
            raise(SIGUSR1);
    }
    return NULL;
}

int main(int argc, char **argv)
{
    pthread_t threads[THREADS];
    with_signals = mode("signals");
    signal(SIGUSR1, count);
    pthread_barrier_init(&barrier, NULL, THREADS);
    for (int i = 0; i < THREADS; i++)
        pthread_create(&threads[i], NULL, work, NULL);
    for (int i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
    say("caught %d", caught);
}
