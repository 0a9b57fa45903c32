/** The milliseconds until an avoided host's first sample, and the most between later ones. */
const FIRST = 100;
const LONGEST = 1000;
/** At most one read in this many is a sample. */
const SPACING = 50;

/** Picks the odd read for a host that is avoided for its slow queries, which nothing else would show to be over. */
export class Sampler<H> {
  #due: H | undefined;
  readonly #next = new Map<H, { at: number; pause: number }>();
  #reads = -Infinity;

  /** `reads` counts all reads so far. */
  update(avoided: readonly H[], reads: number, time: number): void {
    for (const host of this.#next.keys()) if (!avoided.includes(host)) this.#next.delete(host);
    if (this.#due !== undefined && !avoided.includes(this.#due)) this.#due = undefined;
    for (const host of avoided) if (!this.#next.has(host)) this.#next.set(host, { at: time + FIRST, pause: FIRST });
    const [first] = [...this.#next].sort(([, a], [, b]) => a.at - b.at);
    if (first === undefined || first[1].at > time || this.#due !== undefined || reads - this.#reads < SPACING) return;
    const pause = Math.min(LONGEST, 4 * first[1].pause);
    this.#next.set(first[0], { at: time + pause, pause });
    this.#due = first[0];
    this.#reads = reads;
  }

  /** The host that the next read should go to, if any. */
  take(): H | undefined {
    const host = this.#due;
    this.#due = undefined;
    return host;
  }
}
