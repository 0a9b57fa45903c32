import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { findProgram } from '../../harness/sandbox';

/** Whether a server from a system package is here. Outside CI its tests are skipped; in CI that is a failure. */
export function isInstalled(program, debianPackage) {
  if (findProgram(program)) return true;
  const advice = `${program} is missing. On Debian or Ubuntu: apt-get install ${debianPackage}`;
  if (process.env.CI) throw new Error(advice);
  process.stderr.write(`Skipping tests: ${advice}\n`);
  return false;
}

/** A self-signed certificate for one name, such as `DNS:localhost` or `IP:127.0.0.1`. */
export function certificate(name) {
  const folder = mkdtempSync(join(tmpdir(), 'spillway-'));
  const request = 'req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=test -keyout key -out cert -addext';
  try {
    execFileSync('openssl', [...request.split(' '), `subjectAltName=${name}`], { cwd: folder, stdio: 'ignore' });
    return Object.fromEntries(['cert', 'key'].map((file) => [file, readFileSync(join(folder, file), 'utf8')]));
  } finally {
    rmSync(folder, { recursive: true });
  }
}
