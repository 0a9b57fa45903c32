// What the checks in this folder share: a temporary folder, and ways to run programs in it.
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

export const root = fileURLToPath(new URL('..', import.meta.url));
export const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
export const tool = (name, project = root) => join(project, 'node_modules/.bin', name);

export const folder = mkdtempSync(join(tmpdir(), 'spillway-check-'));
process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
// By way of `exit`, so that the folder and any servers go too.
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(1));

const TIMEOUT = 600_000;

/** Gives what a program printed. */
export async function run(cwd, program, ...args) {
  return (await promisify(execFile)(program, args, { cwd, timeout: TIMEOUT })).stdout;
}

/** Lets a program print. */
export async function show(cwd, program, ...args) {
  const child = spawn(program, args, { cwd, timeout: TIMEOUT, stdio: ['ignore', 'inherit', 'inherit'] });
  const [code, signal] = await once(child, 'exit');
  if (code !== 0) throw new Error(`${[program, ...args].join(' ')} ended with ${code ?? signal}`);
}

export const install = (project, ...args) => run(project, 'npm', 'install', '--no-audit', '--no-fund', ...args);

/** An empty CommonJS project. */
export function newProject(name) {
  const project = join(folder, name);
  mkdirSync(project, { recursive: true });
  writeFileSync(join(project, 'package.json'), '{ "private": true }');
  return project;
}

export async function pack() {
  const [{ filename, files }] = JSON.parse(
    await run(root, 'npm', 'pack', '--json', '--silent', '--pack-destination', folder),
  );
  return { tarball: join(folder, filename), paths: files.map(({ path }) => path) };
}
