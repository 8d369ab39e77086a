/* Reads a number from its input, or with "tty" from its terminal, and prints it. */
#include "test.h"

void heard(int number, const char *name)
{
    say("heard %d as %s with %s", number, name, getenv("TEST_SET"));
}

int main(int argc, char **argv)
{
    int number = -1;
    ready();
    if (mode("tty"))
        number = atoi(getpass("number: "));
    else if (scanf("%d", &number) != 1)
        say("no input");
    heard(number, argv[0]);
}
