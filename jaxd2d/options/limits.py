"""Sizes past which a request is refused before any memory is allocated."""

# A scenario
MAX_LINKS = 2048  # an accelerator's link graphs take V^3 / 8 bytes: 1 GiB here
MAX_CHANNELS = 2048
LAYOUTS = 1, 7, 19  # the counts of cells that can be drawn
MAX_CHANNEL_GAINS = 2**26  # K V^2, where each channel has its own: 256 MiB a copy

# A run
MAX_BATCH = 2**17  # drops in one call of a compiled program
MAX_DROPS = 2**32 - 1  # a drop's index is folded into its key as 32 bits
MAX_SLOTS = 1_000_000  # an interrupted run loses the episodes under way
MAX_SPEED_KMH = 1000
MAX_EXPORTED_EPISODE_BYTES = 2**28  # an episode is written whole
MAX_SEED = 2**32 - 1

# The allocators
MAX_EXACT_LINKS = 16  # for the optimum over subsets: each further link triples the time
MAX_OPTIMAL_LINKS = 100
MAX_Q = 16
MAX_STRONG_Q = 4
MAX_LISTED_HYPEREDGES = 2_000_000

# A sweep
MAX_POINTS = 20_000
MAX_PER_DROP_VALUES = 20_000_000  # drops x points x allocators, at 32 bytes each

# Files that are read
MAX_STUDY_BYTES = 2**20
MAX_BINARY_BYTES = 2**40
MAX_TUNED_BYTES = 2**26
MAX_TEXT_BYTES = 2**28
MAX_LOADED_BYTES = 2**32  # of what has to be read whole, once it is unpacked
MAX_CELLS = 2**25  # of a spreadsheet
MAX_VARIABLES = 200_000  # in one file, the entries of its cells and structs included
