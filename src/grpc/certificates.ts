// A certificate authority for one deployment, and a certificate for each of its groups.
import { createPrivateKey, KeyObject, randomBytes, webcrypto } from "node:crypto";
import { groupUri, type Identity, REPLICA_NAME } from "./identity.js";

export type { Identity };

/** In PEM. Whoever holds `key` can impersonate any group, so no replica is given the key. */
export interface Authority {
  readonly certificate: string;
  readonly key: string;
}

import { plugAndPlayError } from "../config/plug-and-play.js";

const ALGORITHM = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" };
const DAY_MS = 24 * 3600 * 1000;
/** Nothing renews a certificate: it is replaced when the app is next deployed. */
const VALID_MS = 3650 * DAY_MS;

async function prepare() {
  // @peculiar/x509 needs this polyfill, which changes the global Reflect. So both load on demand.
  await import("reflect-metadata");
  const x509 = await import("@peculiar/x509").catch((error: unknown) => {
    if (!process.versions.pnp) throw error;
    throw plugAndPlayError("mtls needs @peculiar/x509, an ES module that Node cannot require from there");
  });
  const keys = await webcrypto.subtle.generateKey(ALGORITHM, true, ["sign", "verify"]);
  const common = {
    serialNumber: `01${randomBytes(15).toString("hex")}`,
    // Another machine's clock may be behind.
    notBefore: new Date(Date.now() - DAY_MS),
    notAfter: new Date(Date.now() + VALID_MS),
    signingAlgorithm: ALGORITHM,
  };
  const key = KeyObject.from(keys.privateKey).export({ type: "pkcs8", format: "pem" }) as string;
  return { x509, keys, common, key };
}

export async function createAuthority(): Promise<Authority> {
  const { x509, keys, common, key } = await prepare();
  const certificate = await x509.X509CertificateGenerator.createSelfSigned({
    ...common,
    name: `CN=weaver-ts deployment ${randomBytes(8).toString("hex")}`,
    keys,
    extensions: [
      new x509.BasicConstraintsExtension(true, 0, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign, true),
      await x509.SubjectKeyIdentifierExtension.create(keys.publicKey),
    ],
  });
  return { certificate: certificate.toString("pem"), key };
}

/** The identity of a group's replicas, as callers and as servers. */
export async function issueIdentity(authority: Authority, group: string): Promise<Identity> {
  const { x509, keys, common, key } = await prepare();
  const issuer = new x509.X509Certificate(authority.certificate);
  const signingKey = createPrivateKey(authority.key).export({ type: "pkcs8", format: "der" });
  const { serverAuth, clientAuth } = x509.ExtendedKeyUsage;
  const certificate = await x509.X509CertificateGenerator.create({
    ...common,
    subject: "CN=weaver-ts replica",
    issuer: issuer.subjectName,
    publicKey: keys.publicKey,
    signingKey: await webcrypto.subtle.importKey("pkcs8", signingKey, ALGORITHM, false, ["sign"]),
    extensions: [
      new x509.BasicConstraintsExtension(false, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
      new x509.ExtendedKeyUsageExtension([serverAuth, clientAuth]),
      new x509.SubjectAlternativeNameExtension([
        { type: "dns", value: REPLICA_NAME },
        { type: "url", value: groupUri(group) },
      ]),
      await x509.AuthorityKeyIdentifierExtension.create(issuer.publicKey),
    ],
  });
  return { ca: authority.certificate, certificate: certificate.toString("pem"), key };
}
