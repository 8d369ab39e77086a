/* Optimised, threaded code that depends on flags, the red zone, vector registers and pc-relative
   addressing, run in laps under a stream of signals. Build it with -O2. */
#include "test.h"
#include <stdatomic.h>
#include <sys/time.h>

#define TESTED __attribute__((noinline, section("tested")))
enum { THREADS = 3, CALLS = 40 };

volatile long never;
volatile int laps_left = 1;
static atomic_long shared, signals;
static const unsigned short primes[8] = {2, 3, 5, 7, 11, 13, 17, 19};
static pthread_barrier_t lap_edge;
static unsigned long expected;

TESTED static unsigned long leaf(unsigned long x)
{
    volatile unsigned long red_zone[2] = {x, ~x};
    unsigned __int128 wide = (unsigned __int128)x * 0x9e3779b97f4a7c15 + red_zone[1];
    return (wide >> 64) ^ red_zone[0] ^ (unsigned long)((double)(x & 1023) * 1.5);
}

static unsigned long (*volatile indirect)(unsigned long) = leaf;

TESTED unsigned long mix(unsigned long x)
{
    for (int i = 0; i < 8; i++) {
        switch ((x >> 7) % 6) {
        case 0: x += primes[i]; break;
        case 1: x ^= leaf(x); break;
        case 2: x = x << 13 | x >> 51; break;
        case 3: x -= indirect(x + i); break;
        case 4: x = x > expected * 0 + 0x7000000000000000 ? x / 3 : x * 5; break;
        default: shared++; x = ~x;
        }
        x = x * 6364136223846793005 + 1;
    }
    return x;
}

static unsigned long lap(void)
{
    unsigned long x = 1;
    for (int i = 0; i < CALLS; i++)
        x = mix(x);
    return x;
}

static void on_signal(int number)
{
    signals++;
    check(leaf(5) == indirect(5));
}

static void *work(void *unused)
{
    for (;;) {
        pthread_barrier_wait(&lap_edge);
        check(lap() == expected);
        pthread_kill(pthread_self(), SIGURG);
        pthread_barrier_wait(&lap_edge);
    }
}

__attribute__((noinline)) void between_laps(void)
{
    __asm__ volatile("" ::: "memory");
}

int main(int argc, char **argv)
{
    expected = lap();
    long shared_per_lap = shared, laps = 0;
    signal(SIGALRM, on_signal);
    signal(SIGURG, on_signal);
    pthread_barrier_init(&lap_edge, NULL, THREADS + 1);
    for (int i = 0; i < THREADS; i++)
        pthread_create(&(pthread_t){0}, NULL, work, NULL);
    sigset_t timer;
    sigemptyset(&timer);
    sigaddset(&timer, SIGALRM);
    sigprocmask(SIG_BLOCK, &timer, NULL);
    struct timeval period = {0, atoi(argv[1])};
    setitimer(ITIMER_REAL, &(struct itimerval){period, period}, NULL);
    for (between_laps(); laps_left; between_laps(), laps++) {
        laps_left--;
        pthread_barrier_wait(&lap_edge);
        pthread_barrier_wait(&lap_edge);
    }
    check(shared == shared_per_lap * (1 + laps * THREADS) && signals >= laps * THREADS);
    say("result %lx", expected);
}
