import type { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import { now } from '../../base/clock.js';
import type { Borrower, ClientListener } from '../driver.js';
import type { HostState } from '../decisions/host-state.js';
import { SessionSettings } from '../lending/session-settings.js';

/** A connection that has been quiet for this many milliseconds is tried before it is used. */
export const STALE_AFTER = 5000;

/** A borrower as its connection sees it. */
export interface Holder<C> extends Borrower<C> {
  /** Hears the client's events first, and tells whether it has dealt with one. */
  relay(connection: Connection<C>, event: string | symbol, args: unknown[]): boolean;
  /** The cluster wants the connection back, once that harms nothing. */
  recall(): void;
}

/** A read that can be sent elsewhere while it is still running. */
export interface Hedgeable {
  /** Tells whether it has been. */
  hedge(from: HostState): boolean;
}

/** A driver's client, with all that the cluster knows of it. */
export class Connection<C> implements ClientListener<C> {
  client!: C;
  socket: Socket | undefined;
  /** When its login was complete. */
  openedAt = Infinity;
  /** When bytes last came. */
  heardAt = now();
  /** Which server it reached, where the driver can tell. */
  server: string | undefined;
  readonly settings = new SessionSettings();

  /** The loan of the caller who has it. */
  lease: object | undefined;
  /** Whether a caller has it, or it is still running what one left behind. */
  lent = false;
  borrower: Holder<C> | undefined;
  /** The read that it is running, while that can be hedged, and when that was sent. */
  read: Hedgeable | undefined;
  sentAt = 0;

  /** Why it is gone. */
  death: Error | undefined;
  /** Whether the cluster broke it, or the server ended it for another session's crash. Its query is not to blame. */
  cut = false;
  bystander = false;
  /** Whether the application itself closed it. */
  closedByUser = false;
  /** Whether it is running a query that nobody waits for. */
  abandoned = false;
  /** Whether it must be asked for its role before it is lent again. */
  unconfirmed = false;
  /** What the application's own set-up threw, which is for its first borrower to get. */
  setupFailure: { error: unknown } | undefined;

  onError: ((error: unknown) => void) | undefined;
  onDeath: ((cause: Error) => void) | undefined;
  /** Emits on the client, past the borrower. */
  emit!: (event: string | symbol, ...args: unknown[]) => boolean;

  constructor(
    readonly host: HostState,
    /** Hears of life on a host that was silent. */
    private readonly revived: () => void,
  ) {}

  /** Whether it may have died unnoticed. */
  get stale(): boolean {
    return this.heardAt <= this.host.doubtedAt || now() - this.heardAt >= STALE_AFTER;
  }

  attach(client: C & EventEmitter, socket: Socket): void {
    this.client = client;
    this.socket = socket;
    const emit = client.emit.bind(client);
    // An `error` with no listener ends the process, and a borrower may remove any listener of ours.
    this.emit = (event, ...args) => (event !== 'error' || client.listenerCount(event) > 0) && emit(event, ...args);
    client.emit = (event: string | symbol, ...args: unknown[]): boolean => {
      if (event === 'error') this.die(args[0] as Error);
      else if (event === 'end' || event === 'close') this.die(new Error('The connection was closed'));
      return this.borrower?.relay(this, event, args) === true || this.emit(event, ...args);
    };
    this.hold(false);
  }

  /** Whether its socket keeps the process alive. A stream of the application's may have no say in that. */
  hold(held: boolean): void {
    if (held) this.socket!.ref?.();
    else this.socket!.unref?.();
  }

  heard(): void {
    const { host } = this;
    this.heardAt = now();
    // A refusal is bytes too, and says nothing of the connections that are open.
    if (this.openedAt === Infinity) return;
    host.heardAt = this.heardAt;
    if (host.silent) this.revived();
  }

  failed(error: unknown): void {
    this.onError?.(error);
  }

  crashedBeside(): void {
    this.bystander = true;
    this.host.crashedAt = now();
  }

  die(cause: Error): void {
    if (this.death !== undefined) return;
    this.death = cause;
    this.onDeath?.(cause);
  }
}
