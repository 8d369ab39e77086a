/* rows.c with a class around its function. */
#include "rows.c"
