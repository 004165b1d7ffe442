"""One small population for each kind of model that PACM fits."""

from stages.population import Case

A = "A =~ a1 + a2 + a3\n"
B = "B =~ b1 + b2 + b3\n"
AB = A + B
PAIRS = "A =~ a1 + a2\nB =~ b1 + b2\n"
TRIO = PAIRS + "C =~ c1 + c2\n"
LOOP = PAIRS + "A ~ p*B + x\nB ~ q*A + z\nx ~~ z\n"
STANDARDIZED, STD_LV = {"standardized": True}, {"std_lv": True}

KINDS = {
    "one factor": Case("A =~ a1 + a2 + a3 + a4"),
    "mediation": Case(TRIO + "B ~ p*A\nC ~ q*B + r*A\npq := p*q\nshare := pq/(pq + r)"),
    "reversed items": Case("A =~ a1 + a2[-.8] + a3[-.7]\nB =~ b1 + b2[-.9] + b3\nB ~ A[-.4]"),
    "negative marker": Case("A =~ -2*a1 + a2 + a3\n" + B + "B ~ A"),
    "negative covariances": Case(TRIO + "A ~~ B[-.2] + C\nB ~~ C[-.25]"),
    "zero covariance": Case(AB + "A ~~ B[=0]"),
    "covariance fixed at zero": Case(TRIO + "A ~~ 0*B + C\nB ~~ C"),
    "orthogonal": Case(AB, {"orthogonal": True}),
    "correlated errors": Case(AB + "B ~ A\na1 ~~ b1\na2 ~~ a3[-.1]"),
    "error that reverses a cell": Case(AB + "B ~ A\na2 ~~ b2[-.4]"),
    "restricted errors": Case(AB + "B ~ A\na1 ~~ e*b1\na2 ~~ e*b2\na3 ~~ .1*b3"),
    "restricted error variances": Case(AB + "B ~ A\na2 ~~ v*a2\na3 ~~ v*a3\nb2 ~~ .5*b2"),
    "lone indicator": Case(A + "L =~ l1\nl1 ~~ 0*l1\nL ~ A"),
    "lone indicator with error": Case(PAIRS + "L =~ l1\nl1 ~~ .3*l1\nA ~~ L\nB ~ A + L"),
    "lone indicator under std_lv": Case(A + "L =~ l1\nl1 ~~ .3*l1\nL ~ A", STD_LV),
    "observed variables": Case(A + "A ~ x + z\ny ~ A + x\nx ~~ z"),
    "observed only": Case("m ~ p*x + z\ny ~ q*m + x\nx ~~ z\npq := p*q"),
    "observed beside a construct": Case(A + "y ~ A + x\nA ~~ x"),
    "direct effect on an item": Case("A =~ a1 + a2 + a3 + a4\nA ~ x\na4 ~ x"),
    "item as a cause": Case("A =~ a1 + a2 + a3 + a4\ny ~ A + a4"),
    "error with an outcome": Case(A + "y ~ A\na2 ~~ y"),
    "cross-loading": Case("A =~ a1 + a2 + s\nB =~ b1 + b2 + s[-.5]\nA ~~ B"),
    "cross-loading as marker": Case("A =~ a1 + a2 + s\nB =~ s + b1 + b2\nB ~ A"),
    "marker of two constructs": Case("A =~ s + a1 + a2\nB =~ s + b1 + b2\nB ~ A"),
    "shared first item": Case("A =~ s + a1[-.7] + a2\nB =~ b1 + b2 + s[.3]\nB ~ A", STD_LV),
    "shared first item, restricted": Case(
        "A =~ s[.5] + a1[-.7] + l*a2\nB =~ b1 + l*b2 + b3 + s[.3]\nB ~ A", STANDARDIZED
    ),
    "cross-loading with an error": Case(AB + "A =~ NA*s\nB =~ NA*s\nB ~ A\ns ~~ a2"),
    "higher order": Case(TRIO + "G =~ A + B[-.8] + C"),
    "higher order with paths": Case(TRIO + "G =~ A + B + C\nG ~ x\ny ~ G"),
    "higher order with an item": Case(PAIRS + "G =~ A + B + g1"),
    "higher order under std_lv": Case(TRIO + "G =~ A + B + C", STD_LV),
    "higher order, restricted": Case(TRIO + "G =~ A + h*B + h*C\ny ~ G\nA ~~ B"),
    "fixed values": Case("A =~ a1 + .7*a2 + a3\nB =~ 2*b1 + b2 + -.5*b3\nB ~ .4*A + x\nA ~~ x"),
    "fixed moments": Case("A =~ NA*a1 + a2 + a3\n" + B + "A ~~ 2*A + .3*B"),
    "equal loadings": Case("A =~ a1 + l*a2 + l*a3\nB =~ b1 + l*b2 + b3\nB ~ A"),
    "equal moments": Case(TRIO + "A ~~ c*B + c*C + v*A[.8]\nB ~~ C + v*B"),
    "nonlinear constraint": Case("A =~ a1 + l*a2[=.8] + m*a3[=.64] + a4\nm == l^2"),
    "effects coding": Case(
        "A =~ NA*a1[=1.2] + l1*a1 + l2*a2[=1] + l3*a3[=.8]\nl1 + l2 + l3 == 3\n" + B + "B ~ A"
    ),
    "std_lv": Case(TRIO + "A ~~ B\nC ~ p*A + q*B\ngap := p - q", STD_LV),
    "std_lv with equal paths": Case(TRIO + "B ~ p*A\nC ~ p*B", STD_LV),
    "standardized": Case(TRIO + "B ~ p*A\nC ~ q*B + x\nA ~~ x\npq := p*q", STANDARDIZED),
    "standardized, restricted": Case(
        "A =~ l*a1 + l*a2 + a3\nB =~ .8*b1 + b2 + l*b3\nB ~ p*A\ny ~ p*B", STANDARDIZED
    ),
    "loop": Case(LOOP + "gain := p*q"),
    "loop with correlated disturbances": Case(LOOP + "A ~~ B"),
    "loop with equal paths": Case(LOOP.replace("q*", "p*")),
    "correlated disturbances": Case(PAIRS + "A ~ x\nB ~ z\nx ~~ z\nA ~~ B"),
    "endogenous regressor": Case(PAIRS + "A ~ x\nB ~ A\nA ~~ B"),
    "disturbances two steps apart": Case(PAIRS + "A ~ x\nm ~ A + z\nB ~ m\nA ~~ B\nx ~~ z"),
    "restriction within an equation": Case(TRIO + "A ~~ B\nC ~ p*A[=.2] + q*B[=.4]\nq == 2*p"),
    "restriction across equations": Case(TRIO + "B ~ p*A\nC ~ p*B"),
    "nonlinear restriction": Case(TRIO + "B ~ p*A[=.5]\nC ~ q*B[=.4]\np*q == .2"),
}
