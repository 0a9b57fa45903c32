import { isDenial } from './diagnosis.js';
import { isRelated } from './election.js';
import type { HostState } from './host-state.js';

/** For how many milliseconds a host that has yet to be heard from may just be slow to log in. */
const PATIENCE = 5000;

/** A host, with when a login to it that is under way last got a byte. */
type Starter = HostState & { readonly connector: { readonly progressAt: number } };

/** How far a cluster is into its start. `graceOver` once hosts have had their time to accept a socket. */
export interface Start {
  readonly wokeAt: number;
  readonly graceOver: boolean;
  readonly multiPrimary: boolean;
}

/** A first login is progress. Further ones, to a host that answers nothing else, are not. */
const loginProgressAt = (host: Starter): number => host.firstLoginAt ?? host.connector.progressAt;

/** Whether a host that has yet to be heard from may still turn out to be well. */
export function isStarting(host: Starter, wokeAt: number, time: number): boolean {
  return !host.current && host.refusal === undefined && time - Math.max(wokeAt, loginProgressAt(host)) < PATIENCE;
}

/** When the start last came nearer to serving callers who have been waiting since a time. */
export function startProgressAt(hosts: readonly Starter[], waitingSince: number): number {
  const signs = hosts.map((host) => {
    const { firstLoginAt, refusal, connector } = host;
    if (firstLoginAt !== undefined || refusal === undefined) return loginProgressAt(host);
    // Callers are owed one login of their own.
    return isDenial(refusal) && refusal.askedAt < waitingSince ? Math.max(refusal.at, connector.progressAt) : -Infinity;
  });
  return Math.max(...signs);
}

/** An old primary looks like any other until the new one has been heard, so every host in sight is waited for. */
export function mayElect(hosts: readonly Starter[], { wokeAt, graceOver, multiPrimary }: Start, time: number): boolean {
  /** Whether there is reason to think that the primary is this slow starter, and not a host that has been heard. */
  const mayLead = (host: Starter): boolean => {
    if (multiPrimary || !isStarting(host, wokeAt, time) || time - wokeAt >= PATIENCE) return false;
    const heard = hosts.flatMap(({ current, observation }) => (current ? observation! : []));
    const standbys = heard.filter(({ standby }) => standby);
    if (standbys.length === 0) return loginProgressAt(host) > -Infinity;
    return !heard.some((each) => !each.standby && standbys.some((standby) => isRelated(standby, each)));
  };
  const isHeard = (host: Starter): boolean =>
    host.current ||
    host.refusal !== undefined ||
    (graceOver && (!host.reached || host.failure !== undefined) && !mayLead(host));
  return hosts.length > 0 && hosts.every(isHeard);
}
