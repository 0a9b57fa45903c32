import type { Socket } from 'node:net';
import { backgroundTimer } from './clock.js';

/** Runs `end`, and destroys the socket unless it closes within `grace` milliseconds (0: no limit). */
export function closeSocket(socket: Socket, grace: number, end: () => void): Promise<void> {
  if (socket.destroyed) return Promise.resolve();
  return new Promise((resolve) => {
    // A socket under TLS may be destroyed and never emit `close`.
    const force = (): void => resolve(void socket.destroy());
    // Just ahead of the pool's own deadline, so that the slot is not given up while the socket is open.
    const timer = grace > 0 ? backgroundTimer(force, grace * 0.9) : undefined;
    socket.once('close', () => resolve(clearTimeout(timer))).unref?.();
    end();
  });
}

/**
 * Breaks a connection at once, and tells its driver why. A reset makes the kernel drop what it has not yet
 * delivered, which after a plain close could still reach a server that wakes up.
 */
export function cutSocket(socket: Socket, reason: Error): void {
  if (socket.destroyed) return;
  socket.once('error', () => {}).emit('error', reason);
  try {
    if (socket.remoteFamily === undefined || socket.writableEnded) socket.destroy();
    else socket.resetAndDestroy();
  } catch {
    // Only a plain TCP socket can be reset, and an application may have supplied any stream.
    socket.destroy();
  }
}
