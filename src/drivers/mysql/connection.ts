import type { Lease } from '../../pool/lease.js';
import { mysql, type Command } from './library.js';

/** A connection emits `error` for every fatal error only if it believes that it has a pool. */
const NO_POOL = { _removeConnection(): void {} };

/** A mysql2 pool connection that belongs to one of our pools. */
export class Connection extends mysql.PoolConnection {
  /** The loan that `release` ends. */
  lease: Lease<Connection> | undefined;
  /** Hears the errors of this connection's commands. */
  onCommandError: ((error: Error) => void) | undefined;

  constructor(config: object) {
    super(NO_POOL, { config });
  }

  override release(): void {
    const { lease } = this;
    this.lease = undefined;
    // Queries that were left running are part of the loan, so that no deadline cuts them and they hold the process.
    if (lease !== undefined && this._command) this.ping(() => lease.release());
    else lease?.release();
  }

  /** `destroy` comes here too. mysql2 emits nothing, so the pool would not learn that the connection is gone. */
  override close(): void {
    super.close();
    this.emit('close');
  }

  override addCommand(command: Command): Command {
    const { onResult } = command;
    if (onResult !== undefined) {
      command.onResult = (error, rows, fields) => {
        if (error) this.onCommandError?.(error);
        onResult.call(command, error, rows, fields);
      };
    }
    return super.addCommand(command);
  }
}
