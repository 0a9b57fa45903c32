import type { Observation } from './driver.js';

/** What a host is to its cluster. `deposed` and `contested` hosts accept writes, but get neither writes nor reads. */
export type Role = 'primary' | 'replica' | 'deposed' | 'contested' | 'unknown';

/** What the election knows of a host. */
export interface Candidate {
  readonly up: boolean;
  readonly observation: Observation | undefined;
  readonly observedAt: number;
  readonly writableSince: number;
  readonly failure: Error | undefined;
}

/** The rule that decides which host is the primary. It follows promotions, and never makes one. */
export class Election<H extends Candidate> {
  primary: H | undefined;
  /** The latest timeline that any host has shown. */
  timeline = 0;
  /** The last primary, even while it is down. */
  #incumbent: H | undefined;
  /** Former primaries that still accept writes, with the timeline on which each was replaced. */
  readonly #replaced = new Map<H, number>();

  constructor(private readonly hosts: readonly H[]) {}

  witness({ timeline }: Observation): void {
    this.timeline = Math.max(this.timeline, timeline);
  }

  /** Whether a server that says this may be written to. */
  accepts({ writable, timeline }: Observation): boolean {
    return writable && !this.#isOutdated(timeline);
  }

  decide(): void {
    for (const [host, replacedOn] of this.#replaced) {
      const { writable, timeline } = host.observation!;
      if (!writable || timeline > replacedOn) this.#replaced.delete(host);
    }
    const incumbent = this.#incumbent;
    const candidates = this.hosts.filter((host) => host.up && this.#isEligible(host));
    const rivals = candidates.filter((host) => host !== incumbent);
    const heir = rivals.length === 1 ? rivals[0] : undefined;
    if (incumbent === undefined || !candidates.includes(incumbent)) this.primary = heir;
    // A host that turned writable after the primary last answered was promoted, so there is no need to await the fall.
    else if (incumbent.failure !== undefined && heir && heir.writableSince > incumbent.observedAt) this.primary = heir;
    else this.primary = incumbent;

    if (this.primary === undefined || this.primary === incumbent) return;
    if (incumbent?.observation?.writable) this.#replaced.set(incumbent, incumbent.observation.timeline);
    this.#incumbent = this.primary;
  }

  roleOf(host: H): Role {
    if (host === this.primary) return 'primary';
    if (host.observation === undefined || !host.up) return 'unknown';
    if (this.#replaced.has(host) || this.#isOutdated(host.observation.timeline)) return 'deposed';
    return host.observation.writable ? 'contested' : 'replica';
  }

  #isEligible(host: H): boolean {
    return this.accepts(host.observation!) && !this.#replaced.has(host);
  }

  #isOutdated(timeline: number): boolean {
    return timeline > 0 && timeline < this.timeline;
  }
}
