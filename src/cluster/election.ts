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
  /** The latest timeline that any host has shown, for each identity. */
  readonly #timelines = new Map<string, number>();
  /** The last primary, even while it is down. */
  #incumbent: H | undefined;
  /**
   * Former primaries that still accept writes, each with what it said when it was replaced. `usurper` is its successor
   * if that had been writable beside it, and so may never have been meant to take over.
   */
  readonly #replaced = new Map<H, { was: Observation; usurper: H | undefined }>();

  constructor(private readonly hosts: readonly H[]) {}

  witness({ identity, timeline }: Observation): void {
    if (timeline > (this.#timelines.get(identity) ?? 0)) this.#timelines.set(identity, timeline);
  }

  /** Whether some server has been promoted over one that says this. */
  isOutdated({ identity, timeline }: Observation): boolean {
    return timeline > 0 && timeline < (this.#timelines.get(identity) ?? 0);
  }

  /** Whether a server that says this may be written to. */
  accepts(observation: Observation): boolean {
    return observation.writable && !this.isOutdated(observation);
  }

  decide(): void {
    for (const [host, { was, usurper }] of this.#replaced) {
      const changed = !host.observation!.writable || !isSameReign(host.observation!, was);
      if (changed || usurper?.observation?.writable === false) this.#replaced.delete(host);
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
    if (incumbent?.observation?.writable) {
      const usurper = this.primary.writableSince <= incumbent.observedAt ? this.primary : undefined;
      this.#replaced.set(incumbent, { was: incumbent.observation, usurper });
    }
    this.#incumbent = this.primary;
  }

  roleOf(host: H): Role {
    if (host === this.primary) return 'primary';
    if (host.observation === undefined || !host.up) return 'unknown';
    if (this.#replaced.has(host) || this.isOutdated(host.observation)) return 'deposed';
    return host.observation.writable ? 'contested' : 'replica';
  }

  #isEligible(host: H): boolean {
    return this.accepts(host.observation!) && !this.#replaced.has(host);
  }
}

/** Whether two observations are of one server, with no promotion between them. */
export function isSameReign(a: Observation, b: Observation): boolean {
  return a.identity === b.identity && a.timeline === b.timeline;
}
