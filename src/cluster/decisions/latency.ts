const TRIPS = 8;
const QUERIES = 32;
/** A host is slow when this many of its newest queries all were. A mix of quick and slow ones has no such run. */
const RUN = 6;
/** Queries that started longer ago than this many milliseconds say nothing of the present. */
const MEMORY = 30_000;

const ascending = (values: readonly number[]): number[] => [...values].sort((a, b) => a - b);

/** The highest but one, so that a single hiccup does not count. */
const high = (values: readonly number[]): number => ascending(values)[Math.max(0, values.length - 2)] ?? 0;

/** How long one host's checks and queries have been taking, in milliseconds. */
export class Latency {
  /** The round trips of its last checks, oldest first. */
  readonly trips: number[] = [];
  readonly #startedAt = new Float64Array(QUERIES).fill(-Infinity);
  readonly #took = new Float64Array(QUERIES);
  #count = 0;

  /** The round trip of its link: the best of the last four. */
  get best(): number | undefined {
    return this.trips.length === 0 ? undefined : Math.min(...this.trips.slice(-4));
  }

  /** What a round trip may take without being out of the ordinary. */
  get usual(): number {
    return high(this.trips);
  }

  /** How long it must say nothing before that is more than slowness. One very late answer counts only in part. */
  get patience(): number {
    const [last = 0, before = 0] = this.trips.slice(-2).reverse();
    return 3 * Math.min(last, Math.max(before, 2000));
  }

  /** Whether its link is slower than `limit`. The wider the gap, the fewer checks it takes to show. */
  exceeds(limit: number): boolean {
    const [last = 0, before = 0] = this.trips.slice(-2).reverse();
    // The first check of all runs on a cold session.
    return this.trips.length > 1 && (last > 8 * limit || Math.min(last, before) > 3 * limit || this.best! > limit);
  }

  /** Whether the last check suggests a slower link, which a few more would confirm. */
  isRising(window: number): boolean {
    const last = this.trips.at(-1) ?? 0;
    return last > window + (this.trips.length < 3 ? 0 : 2 * this.best!);
  }

  addTrip(took: number): void {
    // The link has recovered, so the queries were slow because of it.
    if (took < (this.best ?? 0) / 2 - 5) this.#startedAt.fill(-Infinity);
    if (this.trips.push(took) > TRIPS) this.trips.shift();
  }

  addQuery(startedAt: number, took: number): void {
    const index = this.#count++ % QUERIES;
    this.#startedAt[index] = startedAt;
    this.#took[index] = took;
  }

  /** The times of its recent queries, newest first. By start, since the slow ones of a burst finish together. */
  queries(time: number): number[] {
    const recent = [...this.#startedAt.keys()].filter((index) => this.#startedAt[index]! > time - MEMORY);
    return recent.sort((a, b) => this.#startedAt[b]! - this.#startedAt[a]!).map((index) => this.#took[index]!);
  }
}

/** The hosts of one tier that are more than `window` slower than the best, each with what shows it. Never all. */
export function findSlow<H extends { readonly latency: Latency }>(
  tier: readonly H[],
  window: number,
  time: number,
): Map<H, 'link' | 'queries'> {
  const slow = new Map<H, 'link' | 'queries'>();
  if (tier.length < 2 || window === Infinity) return slow;
  const measured = tier.filter(({ latency }) => latency.trips.length > 0);
  const link = Math.min(...measured.map(({ latency: { trips } }) => Math.max(high(trips.slice(-4)), trips.at(-1)!)));
  for (const host of measured) if (host.latency.exceeds(link + window)) slow.set(host, 'link');

  const near = tier.filter((host) => !slow.has(host));
  const times = near.map(({ latency }) => latency.queries(time));
  const upperQuartiles = times.map((each) => (each.length < RUN ? Infinity : ascending(each)[(each.length * 3) >> 2]!));
  const least = Math.min(...upperQuartiles);
  const quickest = upperQuartiles.indexOf(least);
  for (const [index, host] of near.entries()) {
    const newest = times[index]!.slice(0, RUN);
    if (index !== quickest && newest.length === RUN && Math.min(...newest) > least + window) slow.set(host, 'queries');
  }
  return slow;
}
