/* Sums a few numbers, and exits with the status given as its argument. */
#include "test.h"

volatile long counter;
char message[32] = "a needle in a haystack";

int add(int a, int b)
{
    int sum = a + b;
    return sum; /* added */
}

int sum_to(int limit)
{
    int total = 0;
    for (int i = 0; i < limit; i++) {
        total = add(total, i);
        counter++;
    }
    return total;
}

int main(int argc, char **argv)
{
    int total = sum_to(5);
    say("sum %d", total); /* summed */
    return argc > 1 ? atoi(argv[1]) : 0;
}
