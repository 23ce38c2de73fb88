"""Where a `Journal` keeps what, for Python and for the kernel that writes into it."""

# The header. The count of rows has a cache line to itself, since all threads add to it.
ENTRIES, COLUMNS, ROWS, MEMBERS, COUNT, WRITTEN = 0, 1, 2, 3, 16, 32
MEMBER, TURN, FIRST = range(3)  # the columns: a row's own numbers follow those that say whose it is
