/* A 64-bit program that runs some 32-bit code, as Wine does. Build it with -no-pie. */
long stack_pointer;
int visit(void);

/* The upper half of the stack pointer need not survive. */
__asm__(".text\n"
        "visit:  mov %rsp, stack_pointer\n push $0x23\n push $1f\n lretq\n"
        ".code32\n"
        "1:      mov $6, %eax\n"
        "narrow: inc %eax\n inc %eax\n ljmp $0x33, $2f\n"
        ".code64\n"
        "2:      mov stack_pointer, %rsp\n ret\n");

int main(void)
{
    int total = 0;
    for (int i = 0; i < 50; i++)
        total += visit();
    return total != 400;
}
