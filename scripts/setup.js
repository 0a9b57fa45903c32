// Makes a fresh clone ready to run: installs the dependencies if they are missing or stale, and builds.
import { execSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';

const root = new URL('..', import.meta.url);
const read = (path) => JSON.parse(readFileSync(new URL(path, root), 'utf8'));
const run = (command) => execSync(command, { cwd: root, stdio: ['ignore', 2, 2] });

const { dependencies, devDependencies } = read('package.json');
const { packages } = read('package-lock.json');
const isInstalled = (name) => {
  const path = `node_modules/${name}/package.json`;
  return existsSync(new URL(path, root)) && read(path).version === packages[`node_modules/${name}`]?.version;
};

if (!Object.keys({ ...dependencies, ...devDependencies }).every(isInstalled)) {
  console.error('Installing the dependencies…');
  run('npm ci --include=dev --ignore-scripts --no-audit --no-fund');
}
run('npm run --silent build');
