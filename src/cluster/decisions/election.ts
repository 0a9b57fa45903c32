import type { Observation } from '../driver.js';
import { covers } from './position.js';

/** What a host is to its cluster. `deposed` and `contested` hosts accept writes, but get neither writes nor reads. */
export type Role = 'primary' | 'replica' | 'deposed' | 'contested' | 'unknown';

/** What the election knows of a host. */
export interface Candidate {
  readonly name: string;
  readonly address: { readonly priority: number };
  readonly available: boolean;
  readonly up: boolean;
  readonly observation: Observation | undefined;
  readonly observedAt: number;
  readonly writableSince: number;
  readonly failure: Error | undefined;
}

/** One server's time as the primary. It lasts through an absence, until there is a successor. */
export interface Term<H> {
  readonly host: H;
  /** What the server last said as the primary. */
  observation: Observation;
}

/** Whether two servers may be of one cluster. With no evidence either way, they may. */
export function isRelated(server: Observation, primary: Observation): boolean {
  if (server.identity !== '' && primary.identity !== '') return server.identity === primary.identity;
  const { sources, author = '' } = server;
  if (sources === undefined || !primary.position?.size || server.server === primary.server) return true;
  const family = primary.sources ?? [];
  return family.includes(author) || sources.some((source) => source === primary.author || family.includes(source));
}

/** Whether two addresses at which a primary said these may well lead to one server. */
export function isAlias(a: Observation, b: Observation): boolean {
  if (a.server !== undefined) return a.server === b.server;
  return a.timeline > 0 && a.timeline === b.timeline && a.identity === b.identity;
}

/** The rule that decides which host is the primary. It follows promotions, and never makes one. */
export class Election<H extends Candidate> {
  primary: H | undefined;
  /** Replaced whenever another server takes over. */
  term: Term<H> | undefined;
  /** The last primary that accepted writes, which every later one must be related to. */
  #anchor: Term<H> | undefined;
  /** The timeline that each address stands by. A claim outlives its host. */
  readonly #claims = new Map<string, { identity: string; timeline: number }>();
  readonly #seenWritable = new WeakSet<H>();
  readonly #seenStandby = new WeakSet<H>();
  /** Addresses that have been seen to lead to several servers at once. */
  readonly #shared = new WeakSet<H>();
  /**
   * Former primaries that no timeline rules out. `mistaken` if the successor had been writable beside it, and so may
   * never have been meant to take over.
   */
  readonly #replaced = new Map<H, { was: Observation; successor: H; mistaken: boolean }>();
  /** Whether the primary has failed a check since it last passed one. */
  #interrupted = false;

  constructor(private readonly multiPrimary: boolean) {}

  /** Notes what was seen at a host's address. Only a `check` can withdraw what it claimed before. */
  witness(host: H, { identity, timeline, standby, writable }: Observation, by: 'check' | 'login'): void {
    if (by === 'check' && writable) this.#seenWritable.add(host);
    if (by === 'check' && standby) this.#seenStandby.add(host);
    if (timeline === 0) return;
    const claim = this.#claims.get(host.name);
    const claimed = claim?.identity === identity ? claim.timeline : 0;
    const raises = !standby && timeline > claimed;
    if (raises || (by === 'check' && timeline < claimed)) this.#claims.set(host.name, { identity, timeline });
  }

  /** Whether some server has been promoted over one that says this. */
  isOutdated({ identity, timeline, standby }: Observation): boolean {
    if (standby || timeline === 0) return false;
    return [...this.#claims.values()].some((claim) => claim.identity === identity && claim.timeline > timeline);
  }

  /** Whether a new connection, on which the server says this, has reached the primary. */
  confirms(observation: Observation): boolean {
    const known = this.term?.observation;
    if (known === undefined || observation.standby || this.isOutdated(observation)) return false;
    const foreign = observation.identity !== '' && known.identity !== '' && observation.identity !== known.identity;
    return (observation.writable || !known.writable) && (this.multiPrimary || !foreign);
  }

  /** Whether a host is kept from being the primary because it belongs to another cluster. */
  isForeign(host: H): boolean {
    const { observation } = host;
    const anchor = this.#anchor;
    if (anchor === undefined || this.multiPrimary || host.name === anchor.host.name) return false;
    if (observation === undefined || (observation.identity === '' && this.#seenStandby.has(host))) return false;
    return !isRelated(observation, anchor.observation);
  }

  decide(hosts: readonly H[]): void {
    this.#reinstate();
    const eligible = hosts.filter((host) => host.available && this.#isEligible(host));
    const writable = eligible.filter((host) => host.observation!.writable);
    const candidates = writable.length > 0 ? writable : eligible;
    this.primary = this.multiPrimary ? pickBest(candidates) : this.#pickOnly(candidates, hosts);
    this.#follow(hosts);
  }

  roleOf(host: H): Role {
    const { observation } = host;
    if (host === this.primary) return 'primary';
    if (observation === undefined || !host.available) return 'unknown';
    if (this.#replaced.has(host) || this.isOutdated(observation)) return 'deposed';
    return observation.writable && !this.multiPrimary ? 'contested' : 'replica';
  }

  #isEligible(host: H): boolean {
    const observation = host.observation!;
    // One that was writable and has turned read-only is being demoted.
    if (observation.standby || (!observation.writable && this.#seenWritable.has(host))) return false;
    return !this.isOutdated(observation) && !this.#replaced.has(host) && !this.isForeign(host);
  }

  #pickOnly(candidates: readonly H[], hosts: readonly H[]): H | undefined {
    const incumbent = candidates.find((host) => host === this.term?.host);
    let rivals = candidates.filter((host) => host !== incumbent);
    if (rivals.length > 1) {
      const standbys = hosts.filter((host) => host.observation?.standby);
      rivals = rivals.filter((rival) => standbys.some((host) => isRelated(host.observation!, rival.observation!)));
    }
    const rival = rivals.length === 1 ? rivals[0] : undefined;
    if (incumbent === undefined) return rival && this.#isOutsider(rival, hosts) ? undefined : rival;
    // A host that turned writable after the primary last answered was promoted, so there is no need to await the fall.
    const promoted = rival?.observation!.writable && rival.writableSince > incumbent.observedAt;
    return incumbent.failure !== undefined && promoted ? rival : incumbent;
  }

  /** Before there has been a primary: whether the replicas show that theirs is another, which may be a host that is away. */
  #isOutsider(rival: H, hosts: readonly H[]): boolean {
    const identities = hosts.flatMap(({ observation }) => (observation?.standby && observation.identity) || []);
    const { identity } = rival.observation!;
    if (this.term !== undefined || identity === '' || identities.length === 0) return false;
    return !identities.includes(identity) && hosts.some((host) => !host.available);
  }

  /** Begins a new term if another server has taken over. */
  #follow(hosts: readonly H[]): void {
    const { primary, term } = this;
    if (primary === undefined) return void (this.#interrupted = true);
    const observation = primary.observation!;
    if (term?.host === primary && this.#isSameServer(primary, term.observation)) term.observation = observation;
    else {
      const moved = term !== undefined && !hosts.includes(term.host) && isAlias(term.observation, observation);
      if (term !== undefined && term.host !== primary && !this.multiPrimary && !moved)
        this.#replace(term.host, primary);
      this.term = { host: primary, observation };
    }
    this.#interrupted = primary.failure !== undefined;
    if (observation.writable) this.#anchor = this.term;
  }

  #isSameServer(host: H, before: Observation): boolean {
    const { identity, timeline, author } = host.observation!;
    // A connection that was not allowed to ask for these gives neither.
    if (timeline > 0 && before.timeline > 0) return identity === before.identity && timeline === before.timeline;
    if (author !== before.author && !this.#interrupted) this.#shared.add(host);
    return author === before.author || this.#shared.has(host);
  }

  #replace(former: H, successor: H): void {
    const was = former.observation!;
    const { server } = successor.observation!;
    if (!was.writable || this.isOutdated(was) || (server !== undefined && server === was.server)) return;
    this.#replaced.set(former, { was, successor, mistaken: successor.writableSince <= former.observedAt });
  }

  /** Lets a former primary stand again once it has changed, or its successor has stepped down with nothing new. */
  #reinstate(): void {
    for (const [host, { was, successor, mistaken }] of this.#replaced) {
      const [own, other] = [host.observation!, successor.observation!];
      const changed = !own.writable || own.timeline !== was.timeline || own.author !== was.author;
      const holdsAll =
        own.position !== undefined && other.position !== undefined && covers(own.position, other.position);
      if (changed || (!other.writable && (mistaken || holdsAll))) this.#replaced.delete(host);
    }
  }
}

/** The best priority, and then the first listed. One that is down is the last resort. */
function pickBest<H extends Candidate>(candidates: readonly H[]): H | undefined {
  return [...candidates].sort((a, b) => Number(b.up) - Number(a.up) || a.address.priority - b.address.priority)[0];
}
