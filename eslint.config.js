import js from '@eslint/js';
import globals from 'globals';
import tseslint from 'typescript-eslint';

/** Imports point one way: adapters, patterns and leases → balancer → pool. */
const mayNotImport = (folder, others) => ({
  files: [`src/${folder}/**`],
  rules: { 'no-restricted-imports': ['error', { patterns: others.map((other) => `**/${other}/**`) }] },
});

export default tseslint.config(
  { ignores: ['dist/', 'snippets.tmp/'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ['**/*.cjs'], rules: { '@typescript-eslint/no-require-imports': 'off' } },
  { files: ['src/**'], rules: { '@typescript-eslint/explicit-module-boundary-types': 'error' } },
  mayNotImport('pool', ['balancer', 'adapters', 'patterns', 'leases']),
  mayNotImport('balancer', ['adapters', 'patterns', 'leases']),
  mayNotImport('adapters', ['patterns', 'leases']),
  mayNotImport('patterns', ['adapters', 'leases']),
  mayNotImport('leases', ['adapters', 'patterns']),
);
