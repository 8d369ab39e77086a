/* What a cache could get wrong: memory of each kind, idle threads, and a count of the steps made. */
#include "test.h"
#include <sys/mman.h>

enum { WORKERS = 12, UNTOUCHED = 64 << 20 };

volatile long steps;
unsigned char journal[96 << 10];
volatile long *shared;
char *untouched;
char *code;
static pthread_barrier_t barrier;

void prepared(void) {}
void unmapped(void) {}

static void park(int depth, long worker)
{
    if (depth)
        return park(depth - 1, worker);
    pthread_barrier_wait(&barrier);
    for (;;)
        pause();
}

static void *work(void *worker)
{
    park(3, (long)worker);
    return NULL;
}

long advance(long by)
{
    steps += by;
    return steps;
}

static void *map(size_t size, int protection, int flags)
{
    void *memory = mmap(NULL, size, protection, flags | MAP_ANONYMOUS, -1, 0);
    check(memory != MAP_FAILED);
    return memory;
}

int main(int argc, char **argv)
{
    shared = map(4096, PROT_READ | PROT_WRITE, MAP_SHARED);
    untouched = map(UNTOUCHED, PROT_READ | PROT_WRITE, MAP_PRIVATE);
    madvise(untouched, UNTOUCHED, MADV_NOHUGEPAGE);
    code = map(4096, PROT_READ | PROT_EXEC, MAP_PRIVATE);
    if (mode("writer") && fork() == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        for (;; usleep(100))
            ++*shared;
    }
    for (size_t i = 0; i < sizeof journal; i++)
        journal[i] = i / 7 % 251;
    pthread_barrier_init(&barrier, NULL, WORKERS + 1);
    for (long i = 0; i < WORKERS; i++) {
        pthread_t worker;
        pthread_create(&worker, NULL, work, (void *)i);
    }
    pthread_barrier_wait(&barrier);
    prepared();
    for (int i = 0; i < 20; i++) {
        long now = advance(1); /* loop */
        (void)now;
    }
    munmap(code, 4096);
    unmapped();
    say("made %ld steps", steps);
    return 0;
}
