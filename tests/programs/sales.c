/* Hot functions and a hot variable, for the gdb script's filters. */
#include "test.h"
#include <dlfcn.h>

#define TURNS 3000

long balance, other, entries;
__thread int desk;
static pthread_barrier_t start, finish;

void done(void) {}

long book(const char *name, double amount, long turn)
{
    return *name + turn + (amount > 0); /* booked */
}

long descend(int depth)
{
    if (depth > 0)
        descend(depth - 1); /* descends */
    return depth; /* returned */
}

void post_all(void)
{
    long local = 0;
    for (long turn = 0; turn < TURNS; turn++) {
        book(turn == 2500 ? "audit" : "sale", turn / 4.0, turn); /* calls */
        other = turn;
        balance += 2;
        local += 3;
        if (turn == 1000)
            done();
    }
}

static void *clerk(void *number)
{
    desk = (long)number;
    pthread_barrier_wait(&start);
    for (long turn = 0; turn < TURNS; turn++)
        book("sale", 1, turn);
    pthread_barrier_wait(&finish);
    return NULL;
}

int main(int argc, char **argv)
{
    if (mode("threads")) {
        pthread_barrier_init(&start, NULL, 4);
        pthread_barrier_init(&finish, NULL, 4);
        for (long number = 1; number <= 3; number++)
            pthread_create(&(pthread_t){0}, NULL, clerk, (void *)number);
        pthread_barrier_wait(&start); /* hired */
        pthread_barrier_wait(&finish);
    } else if (mode("library")) {
        long (*function)(long) = dlsym(dlopen(argv[2], RTLD_NOW), "plugin_hot");
        for (long turn = 0; turn < TURNS; turn++)
            function(turn);
    } else if (mode("forever")) {
        for (ready();; entries++) {
            book("sale", 1, entries % TURNS);
            if (entries == 1000)
                say("under way");
        }
    } else {
        descend(100);
        post_all();
    }
    done();
}
