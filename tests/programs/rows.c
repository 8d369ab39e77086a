/* Calls one function with seeded values of every scalar type, for ever. It is also valid C++. */
#include "test.h"
#include <limits.h>
#include <math.h>
#include <sys/mman.h>

#define ROWS 24
#define PICK(all) all[next() % (sizeof all / sizeof *all)]

enum colour { RED, GREEN = 5, BLUE = -2 };
typedef unsigned short port;

struct row {
    signed char tiny;
    unsigned char byte;
    short half;
    port number;
    int whole;
    unsigned count;
    long wide;
    unsigned long size;
    float single;
    double real;
    enum colour colour;
    int low : 3;
    unsigned high : 9;
    union {
        int raw;
        char letters[4];
    };
    const char *text;
    char name[8];
    struct row *link;
} rows[ROWS];

int turn;
__thread int own;
static unsigned long seed;

static unsigned next(void)
{
    seed = seed * 6364136223846793005 + 1442695040888963407;
    return seed >> 33;
}

#ifdef __cplusplus
struct Padding {
    virtual ~Padding() {}
    long padding;
};
struct Base {
    int inherited;
};
struct Judge : Padding, Base {
    bool flag;
    void judge(struct row *row, const char *word, double d, float f, long n, int &alias);
} object;
#define ALIAS , int &alias
#define judge_defined Judge::judge
#else
#define ALIAS
#define judge_defined judge
#endif

__attribute__((noipa)) void judge_defined(struct row *row, const char *word, double d, float f, long n ALIAS)
{
    __asm__ volatile("nop; nop; nop; nop; nop; nop" ::: "memory"); /* judged */
}

__attribute__((noipa)) void lap(void) { __asm__ volatile(""); }

int main(int argc, char **argv)
{
    char *edge = (char *)mmap(NULL, 1 << 17, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) + (1 << 16);
    munmap(edge, 1 << 16);
    memset(edge - 2, 'a', 2);
    long numbers[] = {0, 1, -1, 2, 5, 97, 127, 128, 255, -128, 65535, INT_MAX, INT_MIN, UINT_MAX, LONG_MAX, LONG_MIN + 1, (1L << 53) + 1};
    double reals[] = {0, -0.0, 1, -1, 0.1, 0.1f, 2.5, -2.5, 97, 1e30, 1e-40, 1e-310, 1e300, INFINITY, -INFINITY, NAN};
    const char *texts[] = {"", "a", "ab", "abc", "b", "ab\xff", "a\xc3\xa9", "a\n", "abcdefgh"};
    const char *wild[] = {NULL, (char *)8, edge - 2};
    enum colour colours[] = {RED, GREEN, BLUE};
    seed = atol(argv[1]);
    for (struct row *row = rows; row < rows + ROWS; row++) {
        row->tiny = PICK(numbers), row->byte = PICK(numbers), row->half = PICK(numbers);
        row->number = PICK(numbers), row->whole = PICK(numbers), row->count = PICK(numbers);
        row->wide = PICK(numbers), row->size = PICK(numbers), row->raw = PICK(numbers);
        row->low = PICK(numbers), row->high = PICK(numbers), row->colour = PICK(colours);
        row->single = PICK(reals), row->real = PICK(reals);
        row->text = next() % 5 ? PICK(texts) : PICK(wild);
        const char *name = PICK(texts);
        memcpy(row->name, name, strlen(name));
        row->link = next() % 5 ? &rows[next() % ROWS] : (struct row *)PICK(wild);
    }
    for (;; lap())
        for (turn = 0; turn < ROWS; turn++) {
            struct row *other = &rows[ROWS - 1 - turn];
            own = other->tiny;
#ifdef __cplusplus
            object.inherited = other->half, object.flag = turn % 3;
            object.judge(&rows[turn], texts[turn % 9], other->real, other->single, other->wide, other->whole);
#else
            judge(&rows[turn], texts[turn % 9], other->real, other->single, other->wide);
#endif
        }
}
