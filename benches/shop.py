"""Random shop databases with skewed keys and correlated columns, and random joins over them."""

import random
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate

Row = tuple[int, ...]

COLUMNS = {
    "customers": ["id", "country", "city", "tier", "age", "joined"],
    "products": ["id", "category", "brand", "price"],
    "stores": ["id", "country", "size"],
    "orders": ["id", "customer", "product", "store", "channel", "quantity", "day"],
    "reviews": ["id", "customer", "product", "stars", "language"],
    "tickets": ["id", "customer", "topic", "priority"],
    "offers": ["id", "product", "store", "discount"],
}
# The columns that can be joined with each other. The first of each is a unique key.
DOMAINS = [
    [("customers", "id"), ("orders", "customer"), ("reviews", "customer"), ("tickets", "customer")],
    [("products", "id"), ("orders", "product"), ("reviews", "product"), ("offers", "product")],
    [("stores", "id"), ("orders", "store"), ("offers", "store")],
]
ORDERED = {"age", "joined", "price", "size", "quantity", "day", "discount"}


def generate(rng: random.Random) -> dict[str, list[Row]]:
    def zipf(ranked: list[int]) -> Callable[[], int]:
        skew = rng.uniform(0.5, 1.2)
        weights = list(accumulate(rank**-skew for rank in range(1, len(ranked) + 1)))
        return lambda: rng.choices(ranked, cum_weights=weights)[0]

    def shuffled(count: int) -> list[int]:
        return rng.sample(range(1, count + 1), count)

    def mostly(value: int, other: Callable[[], int]) -> int:
        return value if rng.random() < strength else other()

    strength = rng.uniform(0.6, 0.95)
    buyers, sellers, busiest = shuffled(50_000), shuffled(12_000), shuffled(400)
    country, category, few = zipf(shuffled(25)), zipf(shuffled(30)), zipf(shuffled(5))

    customers = {}
    for rank, key in enumerate(buyers, 1):
        home, tier = country(), mostly(len(str(rank)), few)
        age = int(rng.gauss(65 - 6 * tier, 8))
        customers[key] = (key, home, 10 * home + few(), tier, age, key // 25 + rng.randrange(100))
    products = {}
    for rank, key in enumerate(sellers, 1):
        kind = category()
        products[key] = (key, kind, 10 * mostly(kind, category) + few(), int(kind * rank**0.3 * rng.uniform(1, 3)))
    stores = [(key, country(), 10_000 // rank + rng.randrange(50)) for rank, key in enumerate(busiest, 1)]

    orders, customer, product, store = [], zipf(buyers), zipf(sellers), zipf(busiest)
    for key in range(1, 150_001):
        who, what = customer(), product()
        where = busiest[who % len(busiest)] if rng.random() < 0.3 else store()
        channel = mostly(customers[who][3], few)
        orders.append((key, who, what, where, channel, channel + rng.randrange(2 * channel), key // 150))
    reviews, customer, product = [], zipf(buyers), zipf(sellers)
    for key in range(1, 80_001):
        who, what = customer(), product()
        reviews.append((key, who, what, mostly(1 + products[what][1] % 5, few), mostly(customers[who][1], country)))
    # Those who complain most are not those who buy most, nor are offers made on what sells best.
    tickets, customer = [], zipf(shuffled(len(buyers)))
    for key in range(1, 50_001):
        who = customer()
        topic = mostly(1 + who % 30, category)
        tickets.append((key, who, topic, mostly(1 + topic % 5, few)))
    offers, product, store = [], zipf(sellers[::-1]), zipf(busiest)
    for key in range(1, 30_001):
        what = product()
        offers.append((key, what, store(), min(90, products[what][3] // 10) + rng.randrange(10)))
    tables: list[list] = [sorted(customers.values()), sorted(products.values()), sorted(stores)]
    tables += [orders, reviews, tickets, offers]
    return dict(zip(COLUMNS, tables, strict=True))


@dataclass(frozen=True)
class Edge:
    parent: str
    parent_column: str
    child: str
    child_column: str


@dataclass(frozen=True)
class Join:
    """A tree of tables, of which the first is the root, and the conditions on each."""

    conditions: dict[str, list[str]]
    edges: list[Edge]

    def sql(self, name: Callable[[str], str] = str) -> str:
        tables = ", ".join(f"{name(table)} {table}" for table in self.conditions)
        joins = [f"{edge.parent}.{edge.parent_column} = {edge.child}.{edge.child_column}" for edge in self.edges]
        return f"SELECT 1 FROM {tables} WHERE {' AND '.join(sum(self.conditions.values(), joins))}"

    def count_sql(self, table: str | None = None, key: str = "0 + 0") -> str:
        """Counts the rows without making them: each subtree gives its rows per key."""
        table = table or next(iter(self.conditions))
        edges = [edge for edge in self.edges if edge.parent == table]
        subtrees = "".join(
            f" JOIN ({self.count_sql(edge.child, edge.child_column)}) {edge.child}"
            f" ON {edge.child}.key = {table}.{edge.parent_column}"
            for edge in edges
        )
        rows = " * ".join(["1", *(f"{edge.child}.n" for edge in edges)])
        where = " AND ".join(["true", *self.conditions[table]])
        return f"SELECT sum({rows}) AS n, {key} AS key FROM {table}{subtrees} WHERE {where} GROUP BY 2"


def random_join(rng: random.Random, tables: dict[str, list[Row]], size: int) -> Join:
    """At least one of its joins is many-to-many."""
    pairs = [Edge(*a, *b) for domain in DOMAINS for a in domain for b in domain if a != b]
    edges = [rng.choice([edge for edge in pairs if "id" not in (edge.parent_column, edge.child_column)])]
    joined = [edges[0].parent, edges[0].child]
    while len(joined) < size:
        edges.append(rng.choice([edge for edge in pairs if edge.parent in joined and edge.child not in joined]))
        joined.append(edges[-1].child)
    return Join({table: random_conditions(rng, table, rng.choice(tables[table])) for table in joined}, edges)


def random_conditions(rng: random.Random, table: str, row: Row) -> list[str]:
    """None, one or two comparisons that this row passes."""
    keys = {column for domain in DOMAINS for _, column in domain}
    values = [(column, value) for column, value in zip(COLUMNS[table], row, strict=True) if column not in keys]
    chosen = rng.sample(values, min(len(values), rng.choice([0, 0, 1, 1, 2])))
    return [f"{table}.{name} {rng.choice(['<=', '>=']) if name in ORDERED else '='} {value}" for name, value in chosen]
