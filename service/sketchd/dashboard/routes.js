// Addresses within the page: #/TENANT and #/TENANT/SKETCH.

export const linkTo = (...parts) => `#/${parts.map(encodeURIComponent).join("/")}`;

export function go(...parts) {
  location.hash = linkTo(...parts);
}

export function readRoute() {
  try {
    const [tenant, name] = location.hash.slice(1).split("/").filter(Boolean).map(decodeURIComponent);
    return { tenant, name };
  } catch {
    return {}; // a broken escape
  }
}
