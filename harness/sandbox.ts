import { type ChildProcess, execFile, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, existsSync, mkdtempSync, rmSync } from 'node:fs';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { LOOPBACK } from './proxy';

/** Database servers refuse to run as root. */
const USER = process.getuid?.() === 0 ? { uid: 65534, gid: 65534 } : {};

export function findProgram(name: string): string | undefined {
  const folders = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin', '/usr/local/sbin'];
  return folders.map((folder) => join(folder, name)).find((path) => existsSync(path));
}

export function requireProgram(name: string): string {
  const path = findProgram(name);
  if (!path) throw new Error(`${name} is not installed`);
  return path;
}

/** 0 sends nothing, and so waits for the program to end. */
type Signal = NodeJS.Signals | 0;

type Falsy = false | 0 | '' | null | undefined;

/** Polls until `attempt` gives something truthy. */
export async function waitUntil<T>(
  what: string,
  attempt: () => T | Falsy | Promise<T | Falsy>,
  seconds = 30,
  interval = 25,
): Promise<T> {
  let last: unknown;
  for (const deadline = performance.now() + seconds * 1000; performance.now() < deadline; await sleep(interval)) {
    try {
      const result = await attempt();
      if (result) return result;
    } catch (error) {
      last = error;
    }
  }
  throw new Error(`Gave up waiting for ${what}`, { cause: last });
}

/** A temporary folder and the processes that run in it. `close` removes both. */
export class Sandbox {
  folder = mkdtempSync(join(tmpdir(), 'spillway-'));
  #children = new Map<ChildProcess, Signal>();
  #closing: Promise<void> | undefined;
  #onExit = () => {
    for (const [child, signal] of this.#children) child.kill(signal);
    rmSync(this.folder, { recursive: true, force: true, maxRetries: 5 });
  };

  constructor() {
    chmodSync(this.folder, 0o755);
    process.once('exit', this.#onExit);
  }

  path(...parts: string[]): string {
    return join(this.folder, ...parts);
  }

  /** Gives what has been written to the user that the servers run as. */
  handOver(...parts: string[]): void {
    if (USER.uid) execFileSync('chown', ['-R', `${USER.uid}:${USER.gid}`, this.path(...parts)]);
  }

  /** Runs a program to its end, which `close` waits for. */
  run(program: string, args: string[]): Promise<{ stdout: string; stderr: string }> {
    const running = promisify(execFile)(program, args, this.#options());
    this.#adopt(running.child, 0);
    return running;
  }

  /** Starts a server, and waits until it listens. `signal` is what stops it. */
  async serve(
    program: string,
    args: string[],
    { port, signal = 'SIGTERM' }: { port: number; signal?: Signal },
  ): Promise<ChildProcess> {
    // In a process group of its own, so that Ctrl-C reaches only us and the teardown is orderly.
    const child = spawn(program, args, { ...this.#options(), stdio: ['ignore', 'ignore', 'pipe'], detached: true });
    let log = '';
    child.stderr.on('data', (chunk) => (log = (log + chunk).slice(-2000)));
    this.#adopt(child, signal);
    const listens = async () => {
      const socket = connect(port, LOOPBACK);
      return once(socket, 'connect').then(() => socket.destroy());
    };
    await waitUntil<unknown>(program, () => !this.#children.has(child) || listens());
    if (!this.#children.has(child)) throw new Error(`${program} ended:\n${log}`);
    return child;
  }

  async stop(child: ChildProcess, signal = this.#children.get(child)): Promise<void> {
    if (!this.#children.has(child)) return;
    child.kill(signal);
    await once(child, 'exit');
  }

  close(): Promise<void> {
    return (this.#closing ??= Promise.all([...this.#children.keys()].map((child) => this.stop(child))).then(() => {
      process.off('exit', this.#onExit);
      this.#onExit();
    }));
  }

  #adopt(child: ChildProcess, signal: Signal): void {
    this.#children.set(child, signal);
    child.on('exit', () => this.#children.delete(child)).on('error', () => this.#children.delete(child));
  }

  #options(): { uid?: number; gid?: number; cwd: string; env: NodeJS.ProcessEnv } {
    if (this.#closing) throw new Error('The sandbox is closed');
    return { ...USER, cwd: this.folder, env: { PATH: process.env.PATH, LC_ALL: 'C' } };
  }
}
