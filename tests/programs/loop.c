/* Calls `lap` a hundred times, for conditions and tracepoints to look at. */
#include "test.h"

struct point {
    int x;
    short y;
    signed char tag;
} point;
long total;
int *nowhere;
const char *label = "loop";

void lap(int i)
{
    point.x = i;
    point.y = -i;
    point.tag = -2;
    total += i; /* stepped */
}

void done(void) {}

int main(void)
{
    for (int i = 0; i < 100; i++)
        lap(i);
    for (volatile int i = 0; i < 200; i++) {} /* one long line */
    done();
    say("total %ld", total);
}
