"""Which names the exported function may have."""

import re

_KEYWORDS = """
    alignas alignof and and_eq asm auto bitand bitor bool break case catch char char16_t char32_t
    char8_t class co_await co_return co_yield compl concept const const_cast consteval constexpr
    constinit continue decltype default delete do double dynamic_cast else enum explicit export
    extern false float for friend goto if inline int long mutable namespace new noexcept not not_eq
    nullptr operator or or_eq private protected public register reinterpret_cast requires restrict
    return short signed sizeof static static_assert static_cast struct switch template this
    thread_local throw true try typedef typeid typename typeof union unsigned using virtual void
    volatile wchar_t while xor xor_eq
"""

# Each of these also comes with the ending f or l.
_MATH_FUNCTIONS = """
    acos acosh asin asinh atan atan2 atanh cabs cacos cacosh carg casin casinh catan catanh cbrt
    ccos ccosh ceil cexp cimag clog conj copysign cos cosh cpow cproj creal csin csinh csqrt ctan
    ctanh drem erf erfc exp exp10 exp2 expm1 fabs fdim finite floor fma fmax fmin fmod frexp gamma
    hypot ilogb isinf isnan j0 j1 jn ldexp lgamma llrint llround log log10 log1p log2 logb lrint
    lround modf nan nearbyint nextafter nexttoward pow remainder remquo rint round scalb scalbln
    scalbn significand sin sincos sinh sqrt tan tanh tgamma trunc y0 y1 yn
"""

# The rest of math.h, and the standard functions that compilers know without a header.
_OTHER_LIBRARY_NAMES = """
    HUGE_VAL HUGE_VALF HUGE_VALL INFINITY NAN NULL abort abs alloca calloc double_t errno exit
    float_t fopen fpclassify fprintf fputc fputs fread free fscanf fwrite imaxabs index isalnum
    isalpha isblank iscntrl isdigit isfinite isgraph isgreater isgreaterequal isless islessequal
    islessgreater islower isnormal isprint ispunct isspace isunordered isupper isxdigit labs linux
    llabs longjmp main malloc math_errhandling printf putc putchar puts realloc scanf setjmp signbit
    signgam snprintf sprintf sscanf std strcat strchr strcmp strcpy strcspn strftime strlen strncat
    strncmp strncpy strpbrk strrchr strspn strstr strtod strtof strtok strtol strtold strtoll
    strtoul strtoull tolower toupper unix va_copy va_end va_start vfprintf vfscanf vprintf vscanf
    vsnprintf vsprintf vsscanf memchr memcmp memcpy memmove memset
"""

_TAKEN = {
    *_KEYWORDS.split(),
    *_OTHER_LIBRARY_NAMES.split(),
    *(name + ending for name in _MATH_FUNCTIONS.split() for ending in ("", "f", "l")),
}
_RESERVED_STARTS = ("_", "FP_", "M_", "MATH_")


def check_function_name(name: str) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        raise ValueError(f"name must be a C identifier, such as 'net'; got {name!r}")
    if name in _TAKEN or name.startswith(_RESERVED_STARTS):
        raise ValueError(f"name cannot be {name!r}, which C, C++ or their library reserves")


def to_comment(text: str) -> str:
    """Returns a user's text without anything that could end a comment, or join two lines."""
    return re.sub(r"[^A-Za-z0-9_ .,()-]", "_", text)
