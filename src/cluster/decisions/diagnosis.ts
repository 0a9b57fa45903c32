import { formatSpan } from '../../base/clock.js';
import { messageOf, UnavailableError } from '../../base/errors.js';
import type { Role } from './election.js';
import type { Refusal } from './host-state.js';

/** How one host looks to callers who are waiting. */
export interface HostReport {
  readonly name: string;
  readonly role: Role;
  /** Whether they would be sent there. */
  readonly routed: boolean;
  /** What keeps it from serving them, if that is an error. */
  readonly error: Error | undefined;
  readonly refusal: Refusal | undefined;
  /** Whether its first login is getting somewhere, however slowly, or may yet. */
  readonly starting: boolean;
  readonly foreign: boolean;
  /** Its lag in milliseconds, if that is too much. */
  readonly behind: number | undefined;
}

function describe({ role, foreign, behind }: HostReport): string {
  if (role === 'unknown') return 'no answer yet';
  if (role === 'contested') return foreign ? 'accepts writes, but belongs to another cluster' : 'accepts writes';
  if (role === 'deposed') return 'a former primary';
  if (role === 'primary') return 'the primary';
  if (behind === undefined) return 'a replica';
  return behind === Infinity ? 'a replica that is not known to be current' : `a replica, ${formatSpan(behind)} behind`;
}

/** Whether there is no primary because there are several. */
export function isContested(hosts: readonly HostReport[]): boolean {
  const rivals = hosts.filter(({ role, foreign }) => role === 'contested' && !foreign);
  return rivals.length > 1 && !hosts.some(({ role }) => role === 'primary');
}

/** Says why one side has no host, with each host's role or error. */
export function explainAbsence(side: 'writer' | 'reader', hosts: readonly HostReport[]): UnavailableError {
  let headline = side === 'writer' ? 'There is no primary' : 'No host can take reads';
  if (side === 'writer' && isContested(hosts))
    headline = 'More than one host accepts writes; make all but one read-only';
  const reasons = hosts.map((host) => host.error ?? new Error(describe(host)));
  const list = hosts.map(({ name }, index) => `${name}: ${messageOf(reasons[index])}`);
  return new UnavailableError(`${headline}. ${list.join('; ') || 'The hosts function has not answered'}`, reasons);
}

export const isDenial = (refusal: Refusal | undefined): refusal is Refusal =>
  refusal?.fault === 'denied' || refusal?.fault === 'query';

/**
 * The driver's error, if a host has turned down a login made since callers began to wait, and none other can serve them.
 * No promotion mends that. A full or unreachable server is worth waiting for.
 */
export function findDenial(hosts: readonly HostReport[], waitingSince: number): Error | undefined {
  const routed = hosts.filter((host) => host.routed);
  const relevant = routed.length > 0 ? routed : hosts;
  if (relevant.some(({ error, starting }) => error === undefined || starting)) return undefined;
  const denials = relevant.flatMap(({ refusal }) => (isDenial(refusal) ? [refusal] : []));
  return denials.every(({ askedAt }) => askedAt >= waitingSince) ? denials[0]?.error : undefined;
}
