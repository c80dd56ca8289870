"""The instructions that a program is made of. Each back end has one table from an instruction to its text."""

from enum import StrEnum, auto


class Kind(StrEnum):
    """What a statement gives. Reals and flags differ from lane to lane, and the others hold for a whole group."""

    REAL = auto()
    FLAG = auto()  # from comparing reals
    INDEX = auto()
    TEST = auto()  # from comparing indices
    OTHER = auto()  # nothing, or a place in a tensor


class Code(StrEnum):
    """What a statement does. A comment names its arguments."""

    # Arithmetic, on reals or on indices
    ADD = auto()
    SUB = auto()
    MUL = auto()
    DIV = auto()
    LESS = auto()
    EQUAL = auto()
    SELECT = auto()  # a condition, and the values for true and for false

    # Arithmetic on reals alone
    NEG = auto()
    FMA = auto()  # a, b and c, for a·b + c
    SQRT = auto()
    ABS = auto()
    MANTISSA = auto()  # 2ⁿm with m in [1, 2), for m
    EXPONENT = auto()  # the same, for n
    COPY = auto()

    # What a launch provides
    GROUP = auto()  # none; it gives the number of the group of lanes
    PARAMETER = auto()  # its number
    LOOKUP = auto()  # the address of a table of integers, and an index

    # Loops. The other two belong to a loop, and are no statements of their own.
    LOOP = auto()  # the start, the stop, and perhaps a real that ends the loop once it is 0
    COUNTER = auto()
    CARRIED = auto()  # its first value, and its value after each pass

    # Arrays in the scratch memory
    ARRAY = auto()  # its place, once the program is finished
    READ = auto()  # an array and an index
    WRITE = auto()  # an array, an index and a value
    FILL = auto()  # an array and all of its values

    # Tensors
    CURSOR = auto()  # an address, the first lane's offset, the stride between lanes, and the last lane
    LOAD = auto()  # a cursor and an offset
    PART = auto()  # a load, for its real or its imaginary part
    STORE = auto()  # a cursor, an offset and one or two parts
    PREFETCH = auto()  # a cursor, an offset and perhaps a lane
