"""The integers at `job.table`: a header, `WORDS` for each field, then two for each row of G.

The QP's variables are v, where u[k] = K[k] s[k] + v[k]. The known state s[k] is x[k], followed by
u[k-1] if changes of the input have a cost. The signals of step k are x[k+1], u[k], u[k] - u[k-1]
and y[k+1], in that order. A row of G is named by its step and its signal, and steps never decrease.
"""

#: The passes: P and G from the model; q and the limits from the state; the plan from the answer.
MATRICES, VECTORS, PLAN = range(3)
#: What replaces Q for the last state.
NOTHING, GIVEN, LQR = range(3)

(
    PASS,
    START,  # the bytes of the workspace that come before the fields
    NX,
    NU,
    NY,
    HORIZON,
    KNOWN,  # the length of s
    FED,  # the columns of K: `KNOWN`, or 0 if the variables are the inputs themselves
    ROWS,
    ENDING,  # `NOTHING`, `GIVEN` or `LQR`
) = range(HEADER := 10)

#: A field is `STEPS` matrices of `HEIGHT` by `LENGTH`, at `OFFSET` entries into the workspace and
#: `PITCH` apart. The pitch of one that serves every step is 0. Plant i's copy of it is at `ADDRESS`
#: plus i times `STRIDE` bytes, and is moved if `MOVES` says so.
ADDRESS, STRIDE, MOVES, OFFSET, STEPS, PITCH, HEIGHT, LENGTH = range(WORDS := 8)
READ, WRITE = 1, 2

(
    # The model. The weights come first, and are read as their symmetric parts.
    Q,
    R,
    R_RATE,
    Q_TERMINAL,
    A,
    B,
    C,
    LOWER,  # the limits of every signal
    UPPER,
    HARD,  # 1 for an input whose limits are hard
    HELD,  # 1 for an input that gets no feedback
    # What a call is given.
    X,
    U_PREVIOUS,
    X_REF,
    U_REF,
    OFFSETS,
    # The QP.
    GAINS,
    P,
    G,
    REACH,  # the largest entry of each row of G
    SLOPE,  # q
    H,
    H_LOWER,
    CONSTANT,  # the cost at v = 0
    V,
    # The plan.
    TRAJECTORY,  # u[-1] and x[0], then the signals of each step
    U,
    LAST_U,  # the last finite input
    HISTORY,  # see `limits`
    DEPARTURE,  # the largest entry of v if the plan diverges, else 0
    # Scratch.
    SQUARES,
    SYSTEM,
    COUPLING,  # the cost's second derivatives, by v[k] and by s[k] then v[k]
    RESPONSE,  # the derivatives by v of the signals of two steps
    COSTATES,
) = range(FIELDS := 35)

#: The rows of `HISTORY`, which have an entry for each state: the last one given and the next one
#: planned, and the largest terms on the way to each of those. `STRETCH` multiplies the room that
#: the state's limits give, and is 0 if it did not arrive as planned. `ROOM` is the stretched terms.
GIVEN_X, PLANNED_X, GIVEN_TERMS, PLANNED_TERMS, STRETCH, ROOM = range(HISTORY_ROWS := 6)

ROW_LIST = HEADER + WORDS * FIELDS
#: How many matrices `SQUARES` holds. Each is as wide as s and u together.
SQUARE_COUNT = 5
