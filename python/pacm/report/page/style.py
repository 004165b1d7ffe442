"""The style sheets. Those that go into a notebook reach nothing outside the class `pacm`."""

# Greys are translucent, so that they suit a dark notebook too.
SHARED = """
.pacm .scroll{overflow-x:auto;margin:.5em 0}
.pacm table{border-collapse:collapse;font-variant-numeric:tabular-nums;table-layout:auto;
 border-top:1.5px solid;border-bottom:1.5px solid;margin:0}
.pacm th,.pacm td{padding:.22em .7em;text-align:right;white-space:nowrap;vertical-align:baseline}
.pacm th{font-weight:600;white-space:normal;vertical-align:bottom}
.pacm thead th{border-bottom:1px solid}
.pacm td.l,.pacm th.l{text-align:left;white-space:normal;overflow-wrap:break-word;max-width:30em}
.pacm tr.part th{text-align:left;background:#8794a524;padding-top:.3em}
.pacm .note{opacity:.72;font-size:.88em;font-weight:400}
.pacm mark{background:#f5b73d55;color:inherit;font-weight:600;padding:0 .25em;margin:0 -.25em}
.pacm .warnings{border-left:4px solid #d99a1b;background:#f5b73d22;padding:.7em 1em;margin:1em 0;
 overflow-wrap:anywhere}
.pacm .failed{border-color:#c0392b;background:#c0392b1c}
.pacm .warnings ul{margin:.3em 0 0;padding-left:1.2em}
.pacm summary{cursor:pointer}
"""

NOTEBOOK = """
.pacm-brief{font-size:13px;line-height:1.45}
.pacm-brief table{font-size:inherit}
.pacm-brief p{margin:.5em 0}
.pacm-brief h4{margin:.8em 0 0;font-size:1.05em}
"""

PAGE = """
html{color-scheme:light;background:#fff;color:#1c2430}
body{font:15px/1.5 system-ui,-apple-system,"Segoe UI",Helvetica,Arial,sans-serif;
 max-width:58rem;margin:0 auto;padding:2.5rem 1.25rem;overflow-wrap:break-word}
h1,h2{font-family:Charter,Georgia,"Times New Roman",serif;line-height:1.2}
h1{font-size:2.1em;margin:0 0 .3em}
h2{font-size:1.5em;margin:1.8em 0 .6em;padding-bottom:.2em;border-bottom:1px solid #d5dae1}
h3{font-size:1.05em;margin:1.6em 0 .3em}
h4{font-size:1em;margin:1.2em 0 .2em;color:#24578f}
p{margin:.4em 0}
.method{font-size:1.15em;margin:0}
.facts,footer{color:#566070}
nav{display:flex;flex-wrap:wrap;gap:.2em 1.3em;margin:1.1em 0;font-size:.93em}
a,summary{color:#24578f;text-decoration:none}
a:hover{text-decoration:underline}
table{font-size:.92em;min-width:min(100%,16em)}
table:has(.part):has(th:nth-child(5)),#effects table:has(th:nth-child(7)),
#fit>.scroll table{width:100%}
tbody tr:hover{background:#8794a514}
details{margin:.7em 0}
figure{margin:.8em 0;overflow-x:auto}
figure svg{display:block;max-width:100%;height:auto;margin:auto}
pre{background:#f4f6f8;padding:.8em 1em;font-size:.88em;white-space:pre-wrap;overflow-wrap:anywhere}
footer{margin-top:3em;font-size:.85em}
@page{margin:18mm 16mm}
@media print{
 body{font-size:9.5pt;max-width:none;padding:0;print-color-adjust:exact;
  -webkit-print-color-adjust:exact}
 nav,details:not([open]){display:none}
 h2,h3,h4,tr.part,.scroll:has(+.note),figure:has(+.note){break-after:avoid}
 tr,figure,.warnings,.short{break-inside:avoid}
 .pacm .scroll,figure{overflow:visible}
 .pacm th,.pacm td{padding:.16em .45em}
 figure div{min-width:0!important}
 figure svg{max-height:17cm}
}
"""
