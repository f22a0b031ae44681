import { fileURLToPath } from 'node:url'

/**
 * Where `npm run install:native` puts pg-native. It needs libpq and a compiler, so it is no dev dependency,
 * and a build serves one version of Node only.
 */
export const nativeFolder = fileURLToPath(new URL(`../.native/${process.versions.modules}`, import.meta.url))
