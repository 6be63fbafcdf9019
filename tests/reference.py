"""The model in plain Python, straight from its definitions. Shares no code with the package."""

import math
from itertools import combinations

import networkx as nx
import numpy as np


def per_link(cellular, links, cellular_db, d2d_db):
    return [10 ** ((cellular_db if v < cellular else d2d_db) / 10) for v in range(links)]


def thresholds(power, noise, cellular, levels_db, slopes=(0, 0), offsets_db=None):
    """Each link's linear threshold. The levels and slopes are the UEs' and then the pairs'."""

    def own(v):
        level_db, slope = levels_db[v >= cellular], slopes[v >= cellular]
        rise_db = (slope or 0) and slope * 10 * math.log10(power[v][v] / noise)
        return 10 ** ((level_db + rise_db + (offsets_db[v] if offsets_db else 0)) / 10)

    return [own(v) for v in range(len(power))]


def edges(power, cellular, delta, cell=None):
    def harms(v, u):
        return power[v][v] < delta[v] * power[v][u]

    def are_rivals(v, u):
        return u < cellular and (cell is None or cell[v] == cell[u])

    pairs = combinations(range(len(power)), 2)
    return {frozenset((v, u)) for v, u in pairs if are_rivals(v, u) or harms(v, u) or harms(u, v)}


def hypergraph(power, cellular, delta, eta, q, cell=None):
    """Every edge and hyperedge, as frozensets."""
    links = len(power)
    pairwise = edges(power, cellular, delta, cell)
    found = set(pairwise)
    for v in range(links):
        others = [u for u in range(links) if u != v and frozenset((u, v)) not in pairwise]

        def breaks(group, v=v):
            return power[v][v] < eta[v] * sum(power[v][u] for u in group)

        for size in [1] if q == 1 else range(2, (links if q == "all" else q) + 1):
            for group in filter(breaks, combinations(others, size)):
                smaller = (part for n in range(2, size) for part in combinations(group, n))
                if not any(map(breaks, smaller)):
                    found.add(frozenset((v, *group)))
    return found


def neighbours_and_link_graph(x, sets):
    rests = [members - {x} for members in sets if x in members]
    neighbours = {v for rest in rests if len(rest) == 1 for v in rest}
    return neighbours, [tuple(rest) for rest in rests if len(rest) == 2 and not rest & neighbours]


def matching_size(pairs):
    return len(nx.max_weight_matching(nx.Graph(pairs), maxcardinality=True))


def monodegree(x, sets):
    """Exact if no set has over three members, and otherwise the documented lower bound."""
    neighbours, link_graph = neighbours_and_link_graph(x, sets)
    return len(neighbours) + (matching_size(link_graph) if link_graph else 0)


def degree(x, sets):
    return sum(x in members and len(members) <= 3 for members in sets)


def smallest_last(links, sets, score=monodegree):
    """The colouring order, and the largest of the least scores."""
    own = {x: {members for members in sets if x in members} for x in range(links)}
    scores = {x: score(x, own[x]) for x in own}
    deleted, bound = [], 0
    while scores:
        least, x = min((value, x) for x, value in scores.items())
        deleted.append(x)
        bound = max(bound, least)
        del scores[x]
        for y in set().union(*own[x]) - {x}:
            own[y] -= own[x]
            scores[y] = score(y, own[y])
    return deleted[::-1], bound


def largest_first(links, sets):
    left, order = set(range(links)), []
    while left:
        order.append(min(left, key=lambda x: (-degree(x, sets), x)))
        left.remove(order[-1])
        sets = {members for members in sets if order[-1] not in members}
    return order


def available(x, colour_of, sets, colours, rule="weak"):
    blocked = set()
    for members in sets:
        if x in members:
            held = {colour_of.get(v, -1) for v in members - {x}}
            if rule == "strong" or len(held) == 1:
                blocked |= held
    return sorted(set(range(colours)) - blocked)


def confirm_colouring(order, colour, sets, colours, rule="weak"):
    """Checks every step, and returns each coloured vertex's (rank chosen, number of choices)."""
    so_far, choices = {}, {}
    for x in order:
        options = available(x, so_far, sets, colours, rule)
        assert colour[x] in (options or [-1]), (x, colour[x], options)
        if options:
            choices[x] = options.index(colour[x]), len(options)
        so_far[x] = colour[x]
    return choices


def interference(power, channel, v):
    return sum(power[v][u] for u in range(len(power)) if u != v and channel[u] == channel[v])


def sinrs(power, noise, channel):
    return [
        0 if channel[v] < 0 else power[v][v] / (noise + interference(power, channel, v))
        for v in range(len(power))
    ]


def rates(power, noise, channel):
    return [math.log2(1 + sinr) for sinr in sinrs(power, noise, channel)]


def objective(by_channel, noise, colour_of, weights, is_fair=False):
    """Of the links coloured so far, on each channel's own matrix."""
    total = 0
    for v, k in ((v, k) for v, k in colour_of.items() if k >= 0):
        others = sum(by_channel[k][v][u] for u in colour_of if u != v and colour_of[u] == k)
        rate = math.log1p(by_channel[k][v][v] / (noise + others)) / math.log(2)
        total += weights[v] * (math.log1p(rate / 0.01) if is_fair else rate)
    return total


def best_colouring(order, sets, colours, rule, worth):
    """Each link in turn takes the open colour that makes `worth(colour_of)` largest."""
    colour_of = {}
    for x in order:

        def gain(k, x=x):
            there = {v: k for v in colour_of if colour_of[v] == k}
            return worth(there | {x: k}) - worth(there)

        colour_of[x] = max(available(x, colour_of, sets, colours, rule), key=gain, default=-1)
    return [colour_of[x] for x in sorted(colour_of)]


def draw(rng, cellular, pairs):
    """One power matrix of the default model, in mW."""

    def in_ring(inner, outer):
        radius, angle = math.sqrt(rng.uniform(inner**2, outer**2)), rng.uniform(0, 2 * math.pi)
        return complex(radius * math.cos(angle), radius * math.sin(angle))

    senders = [in_ring(10, 500) for _ in range(cellular + pairs)]

    def received(place, height, u):
        d, log_f = max(abs(place - senders[u]), 3), math.log10(2.3)
        heights = (height - 1) * 0.5
        if rng.random() >= min(18 / d, 1) * (1 - math.exp(-d / 36)) + math.exp(-d / 36):
            loss = 36.7 * math.log10(d) + 22.7 + 26 * log_f
        elif d < 4 * heights * 2.3 / 0.3:
            loss = 22 * math.log10(d) + 28 + 20 * log_f
        else:
            loss = 40 * math.log10(d) + 7.8 - 18 * math.log10(heights) + 2 * log_f
        return 10 ** (((23 if u < cellular else 13) - loss) / 10) * rng.expovariate(1)

    def row(place, height):
        return [received(place, height, u) for u in range(len(senders))]

    return [row(0, 10)] * cellular + [row(s + in_ring(0, 20), 1.5) for s in senders[cellular:]]


def default_capacity(rng, cellular, pairs, channels):
    """Algorithm II on one drop of the default model, end to end."""
    power, links = draw(rng, cellular, pairs), cellular + pairs
    sets = hypergraph(power, cellular, [100] * links, [100] * links, 2)
    colour = {}
    for x in smallest_last(links, sets)[0]:
        colour[x] = rng.choice(available(x, colour, sets, channels) or [-1])
    return sum(rates(power, 10 ** (-169 / 10) * 20e6 / channels, colour))


def wmmse_shares(power, weight=1, rounds=100, least=0):
    """WMMSE's three updates as published, on `[drop, rx, tx]` with a noise of 1."""
    root = np.sqrt(np.diagonal(power, axis1=1, axis2=2))
    v = np.ones_like(root)
    for _ in range(rounds):
        u = root * v / (1 + (power @ (v * v)[:, :, None])[:, :, 0])
        wu = weight * u / (1 - u * root * v)
        v = np.clip(wu * root / ((wu * u)[:, None, :] @ power)[:, 0], least, 1)
    return v * v
