// The style sheet, and a drawing of each product.

const STYLE = `
:root { --ink: #2b2622; --soft: #6f655c; --line: #e4dcd1; --accent: #a8452f; }
* { box-sizing: border-box; }
body { margin: 0 auto; max-width: 68rem; padding: 0 1.5rem; background: #fbf8f3; color: var(--ink);
  font: 1rem/1.5 system-ui, sans-serif; }
a { color: inherit; }
h1, h2, .brand { font-family: Georgia, serif; font-weight: normal; }
h1 { font-size: 2.2rem; line-height: 1.2; margin: 2rem 0 1.5rem; overflow-wrap: anywhere; }
h2 { margin-top: 3rem; }
header { display: flex; flex-wrap: wrap; gap: .75rem; align-items: center; padding: 1.25rem 0;
  border-bottom: 1px solid var(--line); margin-bottom: 2rem; }
.brand { font-size: 1.6rem; margin-right: auto; text-decoration: none; }
footer { margin-top: 3rem; padding: 1.5rem 0; border-top: 1px solid var(--line); color: var(--soft); }
input, select, button, .button { height: 2.6rem; padding: .5rem .8rem; border: 1px solid var(--line);
  border-radius: .4rem; background: white; color: var(--ink); font: inherit; }
button, .button { border-color: var(--accent); background: var(--accent); color: white; cursor: pointer;
  text-decoration: none; }
button.quiet { padding: 0; border: 0; background: none; color: var(--soft); text-decoration: underline; }
img { width: 100%; height: auto; border-radius: .6rem; }
.grid { display: grid; grid-template-columns: repeat(auto-fill, minmax(17rem, 1fr)); gap: 1.75rem; }
.grid.small { grid-template-columns: repeat(auto-fill, minmax(13rem, 1fr)); }
.grid a { display: flex; flex-wrap: wrap; gap: .5rem; justify-content: space-between; text-decoration: none; }
.grid a:hover span { text-decoration: underline; }
.halves { display: grid; grid-template-columns: repeat(auto-fit, minmax(18rem, 1fr)); gap: 3rem; align-items: start; }
.price { font-size: 1.4rem; }
.fields { display: grid; grid-template-columns: 1fr 1fr; gap: .8rem; align-items: end; }
.fields input { width: 100%; font-size: 1rem; }
.wide { grid-column: 1 / -1; }
label, dt { color: var(--soft); font-size: .875rem; }
dd { margin: 0 0 1rem; overflow-wrap: anywhere; }
table { width: 100%; border-collapse: collapse; }
td { padding: .6rem 0; border-bottom: 1px solid var(--line); }
td:last-child { text-align: right; }
td img { width: 4.5rem; margin-right: 1rem; vertical-align: middle; }
.total { font-weight: bold; }
.ad { display: block; margin-top: 2.5rem; padding: 1rem; border-radius: .6rem; background: #f0e6d6; text-align: center; }
`;

/** A background colour, and shapes on a 200 by 150 canvas. */
const DRAWINGS: Record<string, [string, string]> = {
  mug: [
    "#dfe7e4",
    `<circle cx="124" cy="80" r="17" fill="none" stroke="#3f6b66" stroke-width="8"/>
     <path d="M64 46h60v60a14 14 0 0 1-14 14H78a14 14 0 0 1-14-14z" fill="#4f827b"/>
     <path d="M64 46h60v16H64z" fill="#f6f1e7"/>`,
  ],
  teapot: [
    "#f1e0d6",
    `<path d="M132 70c30-10 30 34 0 32M70 98C52 96 56 72 42 68" fill="none" stroke="#8f3a27" stroke-width="8"/>
     <circle cx="100" cy="48" r="6" fill="#8f3a27"/><path d="M80 120a38 36 0 1 1 40 0z" fill="#b5523a"/>
     <path d="M76 63h48" stroke="#8f3a27" stroke-width="3"/>`,
  ],
  bowl: [
    "#e2e5ee",
    `<circle cx="84" cy="68" r="16" fill="#e3a13b"/><circle cx="114" cy="66" r="17" fill="#9caf58"/>
     <path d="M82 110h36v10H82z" fill="#34476e"/><path d="M44 72h112a56 42 0 0 1-112 0" fill="#465c8c"/>`,
  ],
  lamp: [
    "#e9dcc3",
    `<path d="M97 70h6v20h-6z" fill="#6b4a2b"/><path d="M86 120a19 19 0 1 1 28 0z" fill="#96693c"/>
     <path d="M80 26h40l16 48H64z" fill="#fffaf0"/>`,
  ],
  planter: [
    "#e3ead7",
    `<path d="M100 82C84 60 90 36 100 22c10 14 16 38 0 60" fill="#4d7a45"/>
     <path d="M100 82C76 78 64 60 62 42c22 6 34 20 38 40c4-20 16-34 38-40c-2 18-14 36-38 40" fill="#6b9a5b"/>
     <path d="M78 88h44l-6 34H84z" fill="#c4714a"/><path d="M74 78h52v12H74z" fill="#ad5c38"/>`,
  ],
  candle: [
    "#e6dde6",
    `<path d="M100 28c12 14 10 28 0 28s-12-14 0-28" fill="#eea236"/><path d="M99 52h2v12h-2z" fill="#2b2622"/>
     <rect x="74" y="62" width="52" height="58" rx="7" fill="#7a4a2a"/><path d="M84 80h32v22H84z" fill="#f6f1e7"/>`,
  ],
  tote: [
    "#d9e4ea",
    `<path d="M66 58h68l5 66H61z" fill="#f3ead6"/><path d="M63 104h74l2 20H61z" fill="#34476e"/>
     <path d="M84 68V44a16 16 0 0 1 32 0v24" fill="none" stroke="#96693c" stroke-width="5"/>`,
  ],
  beanie: [
    "#f3e7cb",
    `<circle cx="100" cy="38" r="11" fill="#fffaf0"/><path d="M64 98c0-70 72-70 72 0" fill="#cf9230"/>
     <path d="M60 106h80" stroke="#b57a1f" stroke-width="26"/>
     <path d="M65 106h72" stroke="#cf9230" stroke-width="26" stroke-dasharray="3 5"/>`,
  ],
  rug: [
    "#e8e1d8",
    `<path d="M38 42v68M162 42v68" stroke="#fffaf0" stroke-width="14" stroke-dasharray="2 3"/>
     <path d="M44 40h112v70H44z" fill="#a8452f"/><path d="M44 49h112M44 101h112" stroke="#f3ead6" stroke-width="3"/>
     <path d="m52 75 16-16 32 32 32-32 16 16-16 16-32-32-32 32z" fill="#f3ead6"/>`,
  ],
};

export const ASSETS = new Map([["shop.css", { type: "text/css", body: STYLE }]]);
for (const [id, [background, shapes]] of Object.entries(DRAWINGS)) {
  ASSETS.set(`${id}.svg`, {
    type: "image/svg+xml",
    body: `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 200 150">
      <path d="M0 0h200v150H0z" fill="${background}"/>${shapes}</svg>`,
  });
}
