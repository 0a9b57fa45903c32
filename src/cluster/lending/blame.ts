import type { EventEmitter } from 'node:events';
import { keepAlive } from '../../base/clock.js';
import type { Connection } from '../hosts/connection.js';
import type { Fault } from '../driver.js';
import type { Host } from '../hosts/host.js';

/**
 * What a failed read on a replica was: the victim of something else; the cause or the target of the failure; or
 * either, because its whole server died without a word.
 */
export type Part = 'victim' | 'cause' | 'either';

/** What is known after a server has ended a read's session. */
export interface Evidence {
  readonly fault: Fault;
  /** Whether the host has passed the checks since. */
  readonly serves: boolean;
  /** Whether it has told other sessions, and not this one, of a crash. */
  readonly crashed: boolean;
  /** As that of `Driver`. */
  readonly killsSilently: boolean;
}

/** The rule for a read whose session the server ended. */
export function judgeEnded({ fault, serves, crashed, killsSilently }: Evidence): Part {
  if (crashed) return 'cause';
  if (fault === 'killed') return serves ? 'cause' : 'victim';
  if (!serves) return 'either';
  return killsSilently ? 'cause' : 'victim';
}

/** A shutdown or a crash may reach the read's session this many milliseconds before that of the checks. */
const HEAD_START = { killed: 20, closed: 100 };

/** Finds out what part a read had in its failure. Never rejects. */
export function findPart<C extends EventEmitter>(
  host: Host<C>,
  connection: Connection<C>,
  error: unknown,
): Part | Promise<Part> {
  const { driver, checker } = host;
  const fault = driver.classify(error);
  if (connection.closedByUser) return 'cause';
  if (connection.cut || fault === 'conflict') return 'victim';
  if (connection.bystander || fault === 'lost' || fault === 'stopping' || fault === 'unfit') {
    host.distrust();
    return 'victim';
  }
  if (fault !== 'killed' && fault !== 'closed') return 'cause';
  const investigate = async (): Promise<Part> => {
    let serves = await checker.verify();
    if (serves) await new Promise((resolve) => setTimeout(resolve, HEAD_START[fault]));
    serves &&= await checker.verify();
    if (connection.bystander) return 'victim';
    return judgeEnded({
      fault,
      serves,
      crashed: host.crashedAt >= connection.sentAt,
      killsSilently: driver.killsSilently,
    });
  };
  return keepAlive(investigate());
}
