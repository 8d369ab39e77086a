// Calls that the optimizer inlines, in namespaces, templates, lambdas and the standard library.
#include <algorithm>
#include <functional>
#include <vector>

#define INLINE inline __attribute__((always_inline))
#define KEEP __attribute__((noipa))

volatile int work;

extern "C" KEEP void innermost() { work = work + 1; }

namespace shop {
template <class T> struct Till {
    INLINE bool is_cheaper(T left, T right) const
    {
        innermost();
        return left < right;
    }
};

namespace {
struct Clerk {
    INLINE void sort(std::vector<int> &prices)
    {
        std::sort(prices.begin(), prices.end(), [](int left, int right) {
            return Till<int>().is_cheaper(left, right);
        });
        work = prices[0];
    }
};
}

static INLINE void restock(std::vector<int> &prices)
{
    Clerk().sort(prices);
    work = work + 1;
}

KEEP void open(const std::function<void()> &task)
{
    task();
    work = work + 1;
}
}

int main(int argc, char **)
{
    std::vector<int> prices{3, argc, 2};
    shop::open([&] { shop::restock(prices); });
    return 0;
}
