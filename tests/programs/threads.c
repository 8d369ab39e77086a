/* Four named workers that meet at a barrier, then call `visit` in rounds. */
#include "test.h"

enum { WORKERS = 4, ROUNDS = 10 };

static pthread_barrier_t barrier;
static pthread_t leader;
static int outlive_leader;
volatile long written_by_worker;

void all_started(void) {}
void all_joined(void) {}
void leader_gone(void) {}

void visit(long worker, int round)
{
    if (worker == 2 && round == 3)
        written_by_worker = 23;
}

static void *work(void *argument)
{
    long worker = (long)argument;
    char name[16];
    snprintf(name, sizeof name, "<w&\"%ld\">", worker);
    prctl(PR_SET_NAME, name);
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
    for (int round = 0; round < ROUNDS; round++)
        visit(worker, round);
    if (outlive_leader && worker == 0) {
        pthread_join(leader, NULL);
        leader_gone();
    }
    return NULL;
}

int main(int argc, char **argv)
{
    pthread_t workers[WORKERS];
    leader = pthread_self();
    outlive_leader = mode("leader-exits");
    pthread_barrier_init(&barrier, NULL, WORKERS + 1);
    for (long i = 0; i < WORKERS; i++)
        pthread_create(&workers[i], NULL, work, (void *)i);
    pthread_barrier_wait(&barrier);
    all_started();
    pthread_barrier_wait(&barrier);
    if (outlive_leader)
        syscall(SYS_exit, 0);
    for (int i = 0; i < WORKERS; i++)
        pthread_join(workers[i], NULL);
    all_joined();
    if (mode("stay"))
        pause();
}
