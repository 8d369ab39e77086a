/* Keeps a few chains of threads going, in which each thread starts the next and exits. */
#include "test.h"

static void start_thread(void);

void *live_briefly(void *unused)
{
    usleep(500);
    start_thread();
    return NULL;
}

static void start_thread(void)
{
    pthread_t thread;
    check(pthread_create(&thread, NULL, live_briefly, NULL) == 0);
    pthread_detach(thread);
}

int main(void)
{
    for (int i = 0; i < 4; i++)
        start_thread();
    ready();
    pause();
}
